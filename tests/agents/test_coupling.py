"""Other simulators beside ours: finer steps, sums, several entities, and batteries that they drive."""

import numpy as np
import pytest

import cosim
from support import NO_LOSS, write

SIMULATOR = """
import mosaik_api_v3
class Scripted(mosaik_api_v3.Simulator):
    'Each entity puts out its `rule` of the time in hours and its input, as `out` and as `twice`.'
    def __init__(self):
        super().__init__({"type": "time-based", "models": {"M": {"public": True, "params": ["rule"], "attrs": ["x", "out", "twice"]}}})
    def init(self, sid, time_resolution, seconds=3600):
        self.seconds, self.rules = seconds, []
        return self.meta
    def create(self, num, model, rule):
        self.rules.append(rule)
        return [{"eid": str(len(self.rules) - 1), "type": model}]
    def step(self, time, inputs, max_advance):
        x = {eid: sum(attrs["x"].values()) for eid, attrs in inputs.items()}
        self.out = [eval(rule, {"h": time / 3600, "x": x.get(str(n))}) for n, rule in enumerate(self.rules)]
        return time + self.seconds
    def get_data(self, outputs):
        return {eid: {a: self.out[int(eid)] * (1 + (a == "twice")) for a in attrs} for eid, attrs in outputs.items()}
"""
BATTERY = {"bus": "b", "kw": 500, "kwh": 1000, "round_trip_efficiency": 1, "soc_limits": [0, 1], "soc_initial": 0.8}


def scripted(rule, **more):
    python = f"{write('scripted.py', SIMULATOR)}:Scripted"
    return {"python": python, "model": "M", "model_parameters": {"rule": rule}, **more}


def simulate(simulators, *links, steps=3, **more):
    connections = [
        {"from": source, "to": target, **(settings[0] if settings else {})} for source, target, *settings in links
    ]
    feeder = {"path": write("f.dss", NO_LOSS)}
    return cosim.simulate(
        {"feeder": feeder, "time": {"steps": steps}, "simulators": simulators, "connection": connections, **more}
    )


def imports(run):
    return pytest.approx(run.timeseries["import_kw"].tolist(), abs=0.01)


def test_finer_steps_are_averaged_also_across_ours_and_when_delayed():
    fine = {"s": scripted("0.3 * h", parameters={"seconds": 2400})}  # 0, 0.2, 0.4, ... MW, every 40 minutes
    means = [200 / 3, 1000 / 3, 2000 / 3]
    assert imports(simulate(fine, ("s.out", "bus.b.P_load[MW]"))) == [1000 + kw for kw in means]
    delayed = simulate(fine, ("s.out", "bus.b.P_load[MW]", {"delayed": True, "initial": 0.05}))
    assert imports(delayed) == [1050, 1000 + means[0], 1000 + means[1]]


def test_outputs_and_entities_are_summed_into_a_bus_and_into_another_simulator():
    several = scripted("0.1", entities={"a": {}, "b": {"parameters": {"rule": "0.01"}}})
    run = simulate(
        {"s": several, "t": scripted("x / 2")},
        ("s.a.out", "bus.b.P_gen[MW]"),
        ("s.a.twice", "bus.b.P_gen[MW]"),
        ("s.b.out", "t.x"),
        ("s.b.twice", "t.x"),
        ("t.out", "bus.b.P_load[MW]"),
    )
    assert imports(run) == [1000 - 300 + 15] * 3


def test_a_fine_source_beside_a_reader_of_the_feeder():
    simulators = {"s": scripted("0.1 * (h % 1 == 0)", parameters={"seconds": 900}), "t": scripted("x / 10")}
    links = [
        ("s.out", "bus.b.P_gen[MW]"),
        ("feeder.P_import[MW]", "t.x"),
        ("t.out", "bus.b.P_gen[MW]", {"delayed": True}),
    ]
    assert imports(simulate(simulators, *links)) == [975, 975 - 97.5, 975 - 87.75]


def test_a_simulator_drives_a_battery_by_its_charge():
    ems = {"ems": scripted("x / 2")}
    drive = ("ems.out", "battery.b1.P_schedule[MW]")
    run = simulate(ems, ("battery.b1.soc", "ems.x", {"delayed": True}), drive, battery=[BATTERY])
    assert run.timeseries["b1.p_kw"].tolist() == pytest.approx([400, 200, 100])
    assert run.tables["baseline"]["import_kw"].tolist() == pytest.approx([1000] * 3, abs=0.01)
    with pytest.raises(cosim.InputError, match=r"form a cycle.*delayed = true"):
        simulate(ems, ("battery.b1.soc", "ems.x"), drive, battery=[BATTERY])


def commanded(steps, **commands):
    battery = BATTERY | {"kwh": 1e6, "controller": lambda seen: seen.step + 1.0}
    return simulate({}, steps=steps, battery=[battery], commands=commands).timeseries["b1.p_kw"].to_numpy()


def test_commands_come_late_or_the_last_one_holds():
    assert commanded(6, delay_steps=2).tolist() == pytest.approx(
        [0, 0, 0, 2, 3, 4]
    )  # the first step has no measurement
    p_kw = commanded(200, dropout=0.3)
    is_fresh = np.isclose(p_kw, np.arange(1, 201))
    assert p_kw[1:][~is_fresh[1:]] == pytest.approx(p_kw[:-1][~is_fresh[1:]])
    assert 0.6 < is_fresh.mean() < 0.8


@pytest.mark.parametrize(("rule", "foresees"), [("seen.voltage_pu", False), ("seen.forecast('load_kw')[-1]", True)])
def test_only_a_controller_that_asks_for_a_forecast_needs_foresight(rule, foresees):
    write("c.py", f"def control(seen):\n    return 0.01 * {rule}\n")
    run = simulate({}, battery=[BATTERY | {"controller": "c.py:control"}])
    assert run["batteries"][0]["saw_the_future"] == foresees
    assert ("perfect" in run._repr_html_()) == foresees


def test_many_batteries_in_groups_save_what_one_of_their_size_does_and_warn_once():
    def study(count, controller):
        battery = {"bus": "b", "kw": 300 / count, "kwh": 900 / count, "controller": controller}
        return {
            "feeder": {"path": write("f.dss", NO_LOSS)},
            "loads": {"profile": "builtin:load"},
            "battery": [battery] * count,
        }

    one, many = (cosim.simulate(study(count, "optimal")) for count in (1, 30))
    assert many["economics"]["annual_saving"] == pytest.approx(one["economics"]["annual_saving"], rel=0.01)
    assert len(cosim.simulate(study(30, {"kind": "peak_shaving", "limit_kw": 500}))["warnings"]) < 5
    with pytest.raises(cosim.InputError, match="limit of 20,000,000 for batteries × steps"):
        cosim.simulate(study(1000, "self_consumption") | {"time": {"step_minutes": 1, "steps": 30_000}})


def test_an_event_based_source_is_started():
    python = f"{write('events.py', SIMULATOR.replace('time-based', 'event-based'))}:Scripted"
    source = {"python": python, "model": "M", "model_parameters": {"rule": "0.1 * (h + 1)"}}
    assert imports(simulate({"s": source}, ("s.out", "bus.b.P_gen[MW]"))) == [900, 800, 700]
