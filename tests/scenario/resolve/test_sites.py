"""Default sites are those that can be built on."""

from itertools import pairwise

import pytest

import cosim
from cosim.scenario.loading import load_case
from cosim.scenario.resolve.sites import candidate_ports
from support import scenario


def street(start, name, kv, count, kw=10):
    buses = [start, *(f"{name}{n}" for n in range(1, count + 1))]
    return "".join(
        f"New Line.{b} bus1={a} bus2={b} length=0.1 units=km\nNew Load.{b} bus1={b} kv={kv} kw={kw}\n"
        for a, b in pairwise(buses)
    )


def transformer(a, b, kvs):
    return f"New Transformer.{b} buses=[{a} {b}] conns=[delta wye] kvs=[{kvs}] kvas=[5000 5000]\n"


def sites(feeder, plan=""):
    case = load_case(scenario(f"[plan]\n{plan}", feeder + "Set VoltageBases=[66 33 11 0.4]\nCalcVoltageBases"))
    return [port.bus for port in candidate_ports(case)]


SOURCE = "New Circuit.c bus1=grid basekv={}\n"
MV_LV = transformer("sub", "mv", "66 11") + street("mv", "m", 11, 2) + transformer("m1", "lv", "11 0.4")
MV_LV = SOURCE.format(66) + "New Line.hv bus1=grid bus2=sub\n" + MV_LV + street("lv", "h", 0.4, 6, kw=50)


@pytest.mark.parametrize(
    ("feeder", "expected"),
    [
        (MV_LV, ["mv", "m1", "m2"]),
        (MV_LV.replace("66 11", "33 11").replace("basekv=66", "basekv=33"), ["mv", "m1", "m2"]),
        (SOURCE.format(11) + transformer("grid", "lv", "11 0.4") + street("lv", "h", 0.4, 2), ["lv", "h1", "h2"]),
        (
            SOURCE.format(33) + street("grid", "a", 33, 1) + transformer("a1", "b", "33 11") + street("b", "c", 11, 4),
            ["a1", "b", "c1", "c2", "c3", "c4"],
        ),
    ],
)
def test_the_default_sites_are_on_the_levels_that_distribute(feeder, expected):
    assert sorted(sites(feeder)) == sorted(expected)


def test_keys_pick_other_levels_and_three_phase_sites():
    feeder = MV_LV + "New Line.one phases=1 bus1=h6.2 bus2=one.2 length=0.1 units=km\n"
    assert sorted(sites(feeder, "levels_kv = [0.4]")) == ["h1", "h2", "h3", "h4", "h5", "h6", "lv", "one"]
    assert len(sites(feeder, "levels_kv = [0.4, 11]\nthree_phase_sites = true")) == 10


def test_buses_that_a_switch_or_a_stub_sets_apart_count_once():
    feeder = SOURCE.format(11) + street("grid", "a", 11, 1) + "New Line.switch bus1=a1 bus2=b switch=yes\n"
    feeder += "".join(
        f"New Line.{b} bus1={a} bus2={b} r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 length=2 units=m\n"
        for a, b in ("bc", "cd", "de")
    )
    assert sites(feeder) == ["a1", "e"]


def test_the_far_side_of_an_overloaded_switch_is_a_site_of_its_own():
    feeder = SOURCE.format(10) + street("grid", "a", 10, 1) + "New Line.switch bus1=a1 bus2=b switch=yes normamps=50\n"
    feeder += "New Load.b bus1=b kv=10 kw=1000 kvar=0\nSet VoltageBases=[10]\nCalcVoltageBases"
    run = cosim.plan(scenario('[loads]\nprofile = "builtin:load"', feeder, "loading_limit_pct = 100"))
    assert (run["batteries"][0]["bus"], run["feasible"]) == ("b", True)
