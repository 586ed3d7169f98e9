import numpy as np
import pytest

import cosim
from conftest import PUBLIC_CIRCUITS
from cosim.flow import batch
from cosim.flow.batch import BatchEngine
from cosim.scenario.loading import load_case
from cosim_adapters.history import History
from cosim_adapters.levels import primary_buses
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script
from cosim_adapters.results import Injections
from support import (
    EVERYTHING,
    TWO_BUS,
    VILLAGE,
    compile_text,
    in_both_engines,
    plain_opendss,
    scaled,
    two_bus_voltage,
    write,
)


def assert_agree(reference, batch, volts=1e-6):
    assert reference.converged.all()
    assert batch.converged.all()
    assert np.abs(batch.node_voltage_pu - reference.node_voltage_pu).max() < volts
    for name, expected in reference.arrays().items():
        scale = 1 if name.endswith("_pu") else 100
        np.testing.assert_allclose(getattr(batch, name), expected, rtol=1e-4, atol=scale * 1e-4, err_msg=name)


@pytest.mark.parametrize("engine", ["opendss", "batch"])
@pytest.mark.parametrize(
    ("feeder", "load_kw", "loss_kw", "lowest"),
    [
        ("ieee33", 3715, 202.677, {"18.1": 0.91309}),
        ("ieee69", 3802.1, 224.992, {"65.1": 0.90919}),
        ("ieee33-unbalanced", 3714.87, 205.037, {"18.1": 0.91674, "18.3": 0.91109}),
    ],
)
def test_built_in_feeders_give_the_independently_recomputed_figures(engine, feeder, load_kw, loss_kw, lowest):
    result = cosim.power_flow(feeder, engine=engine)
    assert result["engine"] == engine
    assert result["loss_kw"] == pytest.approx(loss_kw, abs=1e-3)
    assert result["import_kw"] == pytest.approx(load_kw + loss_kw, abs=1e-2)
    assert result["v_min_pu"] == pytest.approx(min(lowest.values()), abs=1e-5)
    assert {node: result["voltages_pu"][node] for node in lowest} == pytest.approx(lowest, abs=1e-5)


def test_both_engines_match_a_hand_calculation():
    model = compile_text(TWO_BUS)
    injections = Injections.single([model.network.port("b")], np.array([[0.0, 400.0, -500.0]]))
    net_kw = np.array([1000, 600, 1500])
    volts = two_bus_voltage(net_kw)
    for flow in in_both_engines(model, scaled(model.network, [1, 1, 1]), injections):
        np.testing.assert_allclose(flow.v_min_pu[0], volts, atol=1e-8)
        np.testing.assert_allclose(flow.import_kw[0], net_kw / volts, rtol=1e-7)
        np.testing.assert_allclose(flow.loading_max_pct[0], net_kw / (np.sqrt(3) * 10 * volts), rtol=1e-7)
        np.testing.assert_allclose(flow.voltage_deviation_pu[0], 1 - volts, atol=1e-8)


@pytest.mark.parametrize(
    "connection", ["kv=10", "kv=10 conn=delta", "phases=1 bus1=b.2.3 kv=10", "phases=2 bus1=b.1.2 kv=10"]
)
@pytest.mark.parametrize(
    "model",
    [
        *(f"model={n}" for n in (1, 2, 3, 5, 6, 7)),
        "model=4 cvrwatts=0.7 cvrvars=2.6",
        "model=8 zipv=(.2 .3 .5 .6 .1 .3 0)",
    ],
)
def test_load_models_agree_above_within_and_below_their_band(model, connection):
    feeder = compile_text(
        "New Circuit.c bus1=a basekv=10 pu=1.13\nNew Line.ab bus1=a bus2=b r1=3 x1=4 r0=6 x0=11 length=1\n"
        f"New Load.b bus1=b {connection} kw=1000 kvar=400 {model} vminpu=0.97 vmaxpu=1.06\n"
        "Set VoltageBases=[10]\nCalcv"
    )
    reference, batch = in_both_engines(feeder, scaled(feeder.network, [0.05, 0.5, 1.2, 2.5, 4.5, 6]))
    assert reference.v_min_pu.min() < 0.95 < 1.06 < reference.v_min_pu.max()
    assert_agree(reference, batch)


def test_engines_agree_on_regulators_capacitors_and_a_centre_tap():
    model = compile_text(VILLAGE)
    ports = [model.network.port(bus) for bus in ("farm", "lane", "house")]
    p_kw = np.outer([400, 60, 10], [1, -1, 0.5, 0])
    assert_agree(
        *in_both_engines(model, scaled(model.network, [0.2, 0.6, 1, 1.3]), Injections.single(ports, p_kw, p_kw / 3))
    )


@pytest.mark.parametrize("name", PUBLIC_CIRCUITS)
def test_public_circuits_agree_at_light_and_heavy_load_with_and_without_a_battery(public, name):
    model = FeederModel.compile(read_script(public(name)))
    network = model.network
    buses = primary_buses(network)
    kw = 0.05 * sum(load.kw for load in network.loads) * np.array([[0, 1, 0, -1]])
    injections = Injections.single([network.port(buses[len(buses) // 2])], kw, kw / 3)
    assert not network.unsupported
    assert_agree(*in_both_engines(model, scaled(network, [0.3, 0.3, 1.2, 1.2]), injections))


@pytest.mark.parametrize("name", PUBLIC_CIRCUITS)
def test_public_circuits_load_as_in_plain_opendss(public, name):
    dss = plain_opendss(public(name), "solve")
    result = cosim.power_flow(public(name))
    expected = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert result["voltages_pu"] == pytest.approx(expected, abs=1e-6)
    assert result["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1000, rel=1e-5)


def many_candidates(workers):
    case, history, rng = load_case("pompern2023-33"), History(), np.random.default_rng(0)
    OpenDSSEngine(case.model, case.demand).solve(Injections.single([], np.zeros((0, 24))), history=history)
    ports = [case.network.port(bus) for bus in primary_buses(case.network)]
    injections = Injections(ports, rng.integers(32, size=(101, 2)), *rng.normal(0, 300, (2, 101, 2, 24)))
    return (case, injections, BatchEngine(case.network, case.demand, history, workers).solve(injections, EVERYTHING))


def test_each_of_many_candidates_gets_its_own_result():
    case, injections, batch = many_candidates(2)
    assert_agree(OpenDSSEngine(case.model, case.demand).solve(injections, EVERYTHING), batch)


def test_results_do_not_depend_on_the_number_of_threads():
    one, three = many_candidates(1)[2], many_candidates(3)[2]
    for name, values in one.arrays().items():
        np.testing.assert_array_equal(getattr(three, name), values)


def test_convergence_is_reported_for_each_case():
    model = compile_text(TWO_BUS.replace("vminpu=0.5", "vminpu=0").replace("vlowpu=0.25", "vlowpu=0"))
    # The line can deliver at most V²/4R = 25 MW.
    for flow in in_both_engines(model, scaled(model.network, [1, 40, 2])):
        assert flow.converged.tolist() == [[True, False, True]]
        np.testing.assert_allclose(flow.v_min_pu[0, [0, 2]], two_bus_voltage([1000, 2000]), atol=1e-7)


def test_an_element_that_the_batch_engine_lacks_is_named():
    master = write("m.dss", TWO_BUS + "New Isource.odd bus1=b amps=5\n")
    result = cosim.power_flow(master, engine="batch")
    assert result["engine"] == "opendss"
    assert "isource.odd" in result["notes"][-1]


@pytest.mark.parametrize(
    ("name", "phases", "folded"), [("ieee33", None, True), ("ieee33", [2], False), ("ieee33-unbalanced", None, False)]
)
def test_only_a_balanced_case_is_solved_as_one_phase_and_it_agrees_with_opendss(name, phases, folded, monkeypatch):
    model, sizes, solve = load_case(name).model, [], batch.solve_cases
    monkeypatch.setattr(batch, "solve_cases", lambda *given: sizes.append(given[-1].nodes.shape[1]) or solve(*given))
    injections = Injections.single(
        [model.network.port("18", phases)], np.array([[400.0, -300]]), np.array([[100.0, 0]])
    )
    reference, ours = in_both_engines(model, scaled(model.network, [1.0, 0.5]), injections)
    assert sizes == [33 if folded else 99]
    for figure, values in reference.arrays().items():
        np.testing.assert_allclose(getattr(ours, figure), values, rtol=1e-5, atol=1e-4, err_msg=figure)


def test_a_window_shares_its_engines_factorisations(monkeypatch):
    model, history = compile_text(VILLAGE), History()
    demand, nothing = scaled(model.network, [1.0, 0.3, 0.6]), Injections.single([], np.zeros((0, 3)))
    reference = OpenDSSEngine(model, demand).solve(nothing, history=history)
    engine, steps = BatchEngine(model.network, demand, history), np.array([2, 0])
    engine.solve(nothing)
    monkeypatch.setattr("cosim.flow.system.factorise", lambda *_: pytest.fail("it factorised again"))
    part = engine.window(steps).solve(nothing.at(steps))
    np.testing.assert_allclose(part.loss_kw, reference.loss_kw[:, steps], rtol=1e-5)
