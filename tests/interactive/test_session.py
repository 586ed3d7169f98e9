"""A session against `simulate`, against plain OpenDSS, and against hand calculations."""

import numpy as np
import pandas as pd
import pytest

import cosim
from support import TWO_BUS, VILLAGE, two_bus_voltage, write

LOAD = [0.3, 0.5, 1.0, 0.9, 0.4, 0.7]
P_KW, Q_KVAR = [-600.0, 300.0, 900.0, -200.0, 0.0, 100.0], [0.0, 200.0, -100.0, 50.0, 400.0, 0.0]


def village(**battery):
    return {
        "feeder": {"path": write("village.dss", VILLAGE)},
        "profiles": {"data": pd.DataFrame({"load": LOAD})},
        "loads": {"profile": "load"},
        "battery": [{"name": "b", "bus": "farm", "kw": 800, "kva": 900, "kwh": 3000, **battery}],
        "record": {"voltages": "all", "taps": True, "capacitors": True},
    }


def two_bus(**more):
    battery = {"name": "b", "bus": "b", "kw": 500, "kwh": 4000}
    return {"feeder": {"path": write("two.dss", TWO_BUS)}, "time": {"steps": 4}, "battery": [battery], **more}


def drive(session, before_each=lambda: None):
    session.reset()
    for p_kw, q_kvar in zip(P_KW, Q_KVAR, strict=True):
        before_each()
        session.step({"b": cosim.SetPoint(p_kw, q_kvar)})
    return session.result()


def test_it_equals_simulate_for_the_same_set_points():
    ours = drive(cosim.Session(village()))
    theirs = cosim.simulate(village(controller={"kind": "schedule", "p_kw": P_KW, "q_kvar": Q_KVAR}))
    pd.testing.assert_frame_equal(ours.timeseries, theirs.timeseries, atol=1e-9)
    for table in ("voltages", "taps", "capacitors"):
        pd.testing.assert_frame_equal(ours.tables[table], theirs.tables[table], atol=1e-9)
    assert ours["objective"]["value"] == pytest.approx(theirs["objective"]["value"], rel=1e-10)
    assert ours.timeseries["b.clipped"].tolist() == [0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("controller", ["volt_var", "optimal", {"kind": "optimal", "horizon_hours": 3}])
def test_a_battery_that_is_left_out_follows_its_controller(controller):
    with cosim.Session(village(controller=controller)) as session:
        session.reset()
        while not session.done:
            session.what_if()
            session.step()
        ours = session.result().timeseries
    pd.testing.assert_frame_equal(ours, cosim.simulate(village(controller=controller)).timeseries, atol=1e-4)


def test_what_if_foresees_the_step_and_leaves_no_trace():
    session, taps = cosim.Session(village()), []
    plain = drive(session)
    tried = drive(
        session, lambda: taps.extend(session.what_if({"b": kw}).taps["transformer.reg"] for kw in (-800, 800))
    )
    assert max(np.abs(np.diff(taps)[::2])) >= 2  # the tries did move it
    pd.testing.assert_frame_equal(plain.timeseries, tried.timeseries, check_exact=True)
    pd.testing.assert_frame_equal(plain.tables["taps"], tried.tables["taps"])
    session.reset()
    ahead = session.what_if([{"b": cosim.SetPoint(p, q)} for p, q in zip(P_KW, Q_KVAR, strict=True)])
    assert [seen.import_kw for seen in ahead] == pytest.approx(plain.timeseries["import_kw"].tolist(), abs=1e-3)
    assert [seen["b"].soc for seen in ahead] == pytest.approx(plain.timeseries["b.soc"].tolist())


def test_the_sensitivity_by_hand():
    session = cosim.Session(two_bus())
    session.reset()
    seen = session.step({"b": 400})
    assert seen["b"].voltage_pu == pytest.approx(two_bus_voltage(600), abs=1e-8)
    # V = (1 + sqrt(1 - 4PR/V0²)) / 2, and a line without reactance does not answer to kvar.
    assert seen.sensitivity.per_kw.loc["b.1", "b"] == pytest.approx(1e-5 / np.sqrt(1 - 4e-5 * 600), rel=1e-4)
    assert seen.sensitivity.per_kvar.loc["b.1", "b"] == pytest.approx(0, abs=1e-9)


def test_a_result_after_some_steps_is_stored_and_repeats():
    session = cosim.Session(village())
    seen = session.reset()
    for kw in (200, -100, 50):
        seen.log(asked=kw)
        seen = session.step({"b": kw})
    run = session.result("out")
    assert run.tables["log"]["asked"].tolist() == run.timeseries["b.p_kw"].tolist() == [200, -100, 50]
    assert cosim.simulate("out")["objective"]["value"] == pytest.approx(run["objective"]["value"], rel=1e-10)
    assert session.step().step == 4


def test_a_wrong_action_is_named_and_costs_no_step():
    session = cosim.Session(two_bus(battery=[{"name": "b", "bus": "b", "kw": 90_000, "kwh": 1e6}]))
    with pytest.raises(cosim.InputError, match="Call reset"):
        session.step()
    session.reset()
    for action, text in (({"c": 1}, "'c' cannot be set"), ({"b": np.nan}, "NaN"), (5, "give a dict")):
        with pytest.raises(cosim.InputError, match=text):
            session.step(action)
    with pytest.raises(cosim.ComputationError, match="cannot carry"):
        session.step({"b": -90_000})
    seen = session.step({"b": 1000})
    assert (seen.step, seen.v_min_pu) == (1, pytest.approx(1, abs=1e-7))
    with pytest.raises(cosim.InputError, match="ends after 4 steps"):
        session.what_if([None] * 4)


def test_taps_and_capacitors_obey_and_return_to_their_controls():
    session = cosim.Session(village())
    free = session.reset()
    seen = session.step({"transformer.reg": -8, "capacitor.bank": False})
    assert (seen.taps, seen.capacitors) == ({"transformer.reg": -8}, {"capacitor.bank": 0})
    assert seen.voltages_pu["out.1"] / seen.voltages_pu["in.1"] == pytest.approx(1 - 8 * 0.00625, abs=2e-4)
    assert session.step().voltages_pu["out.1"] == pytest.approx(free.voltages_pu["out.1"], abs=2 / 120)
    assert "taps" in session.result()["not_stored"][0]
