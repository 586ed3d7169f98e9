"""Loads that follow a utility's own measurements: SCADA at the head, and smart meters."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.flow.batch import BatchEngine
from cosim.scenario.loading import load_case
from cosim.series.excursions import find_excursions
from cosim.storage.design import Design
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.feeder import Feeder
from support import write

FEEDER = """
New Circuit.c bus1=head basekv=12.47 pu=1.01
New Linecode.c r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=km
New Transformer.reg buses=[head out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60 ctprim=300 r=3 x=5
New Line.trunk bus1=out bus2=mill linecode=c length=4 units=km
New Line.spur bus1=mill.2 bus2=lane.2 phases=1 linecode=c length=1 units=km
New Transformer.pole phases=1 buses=[lane.2 house.1] kvs=[7.2 0.24] kvas=[500 500] xhl=2
New Load.mill bus1=mill kv=12.47 kw=1500 kvar=600
New Load.pump bus1=mill.3.1 phases=1 conn=delta kv=12.47 kw=200 kvar=90 model=2
New Load.house bus1=house.1 phases=1 kv=0.24 kw=200 kvar=50
Set VoltageBases=[12.47 0.416]
CalcVoltageBases
"""
TIMES = pd.date_range("2026-07-13", periods=4, freq="h")
KW = np.array([900.0, 2600, 1700, 400])
KVAR = np.array([500.0, 200, -150, 300])
SHARES = {"a": 0.30, "b": 0.42, "c": 0.28}


def measured(**more):
    columns = {"p": KW, "q": KVAR}
    columns |= {f"{kind}{phase}": share * columns[kind] for kind in "pq" for phase, share in SHARES.items()}
    pd.DataFrame(columns, TIMES).to_csv("scada.csv", index_label="time")
    loads = {"profile": "p", "kvar": "q", "unit": "kw", "measured": True}
    return {"feeder": {"path": write("f.dss", FEEDER)}, "profiles": {"file": "scada.csv"}, "loads": loads} | more


def imports(case):
    """[step, (all, a, b, c)] in OpenDSS."""
    feeder = Feeder(case.model, case.demand)
    return np.array([(feeder.solve(step), feeder.import_kva())[1] for step in range(len(case.timeline))])


def test_the_import_equals_the_measurement_in_both_engines():
    case = load_case(measured(pv=[{"bus": "mill", "kw": 500, "profile": 1}]))
    nothing = Design(len(TIMES)).alone().injections
    history = History()
    flows = [OpenDSSEngine(case.model, case.demand).solve(nothing, history=history)]
    flows.append(BatchEngine(case.network, case.demand, history).live().solve(nothing))
    assert len(set(history.positions)) > 1
    for flow in flows:
        assert flow.import_kw[0] == pytest.approx(KW, abs=0.1)
        assert flow.import_kvar[0] == pytest.approx(KVAR, abs=0.1)


def test_each_phase_equals_its_own():
    loads = {"phase_kw": ["pa", "pb", "pc"], "phase_kvar": ["qa", "qb", "qc"], "measured": True}
    kva = imports(load_case(measured(loads=loads)))
    assert kva[:, 1:] == pytest.approx(np.outer(KW + 1j * KVAR, list(SHARES.values())), abs=0.15)


def test_a_new_plant_comes_on_top_of_the_measurement():
    kva = imports(load_case(measured(pv=[{"bus": "mill", "kw": 100, "profile": 1, "existing": False}])))
    assert kva[:, 0].real == pytest.approx(KW - 100, abs=6)


def test_kvar_alone_are_shared_without_losses():
    case = load_case(measured(loads={"profile": "p", "kvar": "q", "unit": "kw"}))
    kvar = np.array([load.kvar for load in case.network.loads]) @ case.demand.q[case.demand.load_rows]
    assert kvar == pytest.approx(KVAR)


def test_a_dropout_and_a_load_that_was_switched_over_are_found_but_a_shift_is_not():
    hours = np.arange(24 * 14)
    kw = 1000 + 500 * ((hours % 24 >= 7) & (hours % 24 < 17)) + np.random.default_rng(1).normal(0, 20, len(hours))
    assert find_excursions(kw, 24)[:2] == ([], [])
    kw[50:53] = 0
    kw[200:205] += 1600
    found = find_excursions(kw, 24)
    assert (found.dropouts, len(found.spikes)) == ([50], 1)
    assert 200 <= found.spikes[0] < 205


def metered(readings, mapping, **profiles):
    write("map.csv", mapping)
    readings.to_csv("meters.csv", index=False)
    return load_case(
        {
            "feeder": {"path": write("f.dss", FEEDER)},
            "profiles": {"file": "meters.csv", **profiles},
            "loads": {"map": "map.csv", "unit": "kw"},
        }
    )


def test_a_long_table_of_registers_across_the_repeated_hour():
    times = pd.date_range("2026-10-25", periods=50, freq="30min", tz="Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    kwh = {("007", "in"): 40.5, ("007", "out"): 3.5, ("008", "in"): 10.5, ("009", "in"): 1.5, ("555", "in"): 9.5}
    readings = pd.DataFrame(
        [(*name, time, value + step % 7) for step, time in enumerate(times) for name, value in kwh.items()],
        columns=["id", "way", "when", "value"],
    )
    mapping = "meter,register,load,factor\n7,in,mill,\n7,out,mill,-1\n008,,Mill,\n009,,house,\n010,,pump,\n"
    case = metered(readings, mapping, units={"*": "kWh"}, timezone="Europe/Berlin")
    steps = np.arange(50) % 7
    assert case.series["load.mill"] == pytest.approx(2 * (40.5 - 3.5 + 10.5 + steps))
    assert case.series["load.house"] == pytest.approx(2 * (1.5 + steps))
    assert case.warnings == (
        "Meters of the map that meters.csv does not have: 1 (010).",
        "Series of meters.csv that are on no load: 1 (555 in).",
        "Loads without a meter: 1 (pump).",
    )


def test_a_key_of_units_must_name_a_series():
    readings = pd.DataFrame({"time": TIMES, "north": KW})
    with pytest.raises(cosim.InputError, match=r"no series 'nort', which units.*Did you mean 'north'"):
        metered(readings, "meter,load\nnorth,mill\n", units={"nort": "kWh"})


def test_an_idle_register_beside_others_and_the_narrowest_wildcard():
    times = pd.date_range("2026-07-13", periods=25, freq="h")
    readings = pd.DataFrame({"time": times, "a": 9000 + 40 * np.arange(25), "b1": 120_000})
    case = metered(readings, "meter,load\na,mill\nb1,mill\n", units={"*": "kWh", "b*": "Wh"})
    assert case.series["load.mill"] == pytest.approx(np.full(24, 40))


def test_loads_that_the_measured_line_does_not_feed_stay_as_they_are():
    study = measured()
    study["loads"] = {"profile": "pa", "unit": "kw", "measured": True, "measured_at": "line.spur"}
    pd.DataFrame({"pa": [100, 150]}, TIMES[:2]).to_csv("scada.csv", index_label="time")
    case = load_case(study)
    assert case.demand.p[case.demand.load_rows[:2]].tolist() == [[1, 1], [1, 1]]
