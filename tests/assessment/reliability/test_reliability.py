import numpy as np
import pytest

import cosim
from support import ROOT, VILLAGE, profile, scenario

EVERY_LINE = 'protection = "every_line"\nswitches = "every_line"\n'
#  s ─1─ a ─2─ b ─3─ c      the open line "tie" joins c and d
#        └──4── d
TREE = (
    "New Circuit.t bus1=s basekv=10\n"
    + "".join(
        f"New Line.{n} bus1={a} bus2={b} length={n} units=km\n" for n, (a, b) in enumerate(["sa", "ab", "bc", "ad"], 1)
    )
    + "New Line.tie bus1=c bus2=d enabled=no\n"
    + "".join(
        f"New Load.{bus} bus1={bus} kv=10 kw={kw} numcust={kw // 10}\n"
        for bus, kw in zip("abcd", (100, 200, 300, 400), strict=True)
    )
    + "Set VoltageBases=[10]\nCalcv\n"
)


def indices(settings, feeder=TREE, more="[time]\nsteps = 1\n"):
    return cosim.simulate(scenario(f"{more}[reliability]\n{settings}", feeder))["metrics"]


def test_the_closed_form_figures_of_ieee33():
    feeder = f'Redirect "{ROOT / "feeders/ieee33.dss"}"'
    found = indices(f"failures_per_year = 0.035\nrepair_hours = 18\n{EVERY_LINE}", feeder)
    assert [found[key] for key in ("saifi", "saidi_h", "caidi_h", "eens_kwh")] == pytest.approx(
        [0.278906, 5.020313, 18, 17_022.6], rel=3e-6
    )


@pytest.mark.parametrize(
    ("settings", "saifi", "hours"),
    [
        # Hours a year without supply at a, b, c and d, when each line fails once, for 10 h or 1 h of switching.
        ("", 4, [40, 40, 40, 40]),
        ('protection = ["4"]', 3.25, [30, 30, 30, 40]),
        ('switches = ["3", "4"]', 4, [22, 22, 31, 31]),
        ('switches = "every_line"', 4, [13, 22, 31, 22]),
        ('switches = "every_line"\nties = "open_lines"', 4, [13, 13, 13, 13]),
        ('switches = ["2", "3"]\nties = ["tie"]', 4, [22, 31, 31, 22]),
        ("[reliability.lines.3]\nfailures_per_year = 2\nrepair_hours = 5", 5, [40, 40, 40, 40]),
    ],
)
def test_protection_switching_and_ties_by_hand(settings, saifi, hours):
    found = indices(f"failures_per_year = 1\nrepair_hours = 10\n{settings}")
    assert (found["saifi"], found["saidi_h"]) == pytest.approx((saifi, np.mean(hours)))
    assert found["eens_kwh"] == pytest.approx(np.dot(hours, [100, 200, 300, 400]))


def test_the_feeders_own_fuses_lengths_and_customers_with_a_damage_function():
    settings = 'failures_per_km_year = 0.1\nrepair_hours = 10\ncustomers = "feeder"\ndamage_per_kw = [[2, 4], [4, 6]]\n[costs.outage]\nper_kwh = 2'
    found = indices(settings, TREE + "New Fuse.f monitoredobj=line.4 ratedcurrent=500\n")
    interrupted_kw = 0.6 * 1000 + 0.4 * 400
    assert found["saifi"] == pytest.approx(0.6 + 0.4 * 0.4)
    assert (found["eic"], found["toc"]) == pytest.approx((12 * interrupted_kw, (12 + 2 * 10) * interrupted_kw))


def test_a_mesh_is_refused_but_a_bank_of_regulators_is_no_mesh():
    with pytest.raises(cosim.InputError, match=r"meshed: line\.tie closes a loop"):
        indices("failures_per_year = 1\nrepair_hours = 1", TREE.replace(" enabled=no", ""))
    assert indices("failures_per_year = 1\nrepair_hours = 1", VILLAGE)["saifi"] == pytest.approx(4)


@pytest.mark.parametrize("name", ["13", "37", "123", "8500"])
def test_public_circuits_are_radial(public, name):
    found = indices(f"failures_per_year = 0.01\nrepair_hours = 4\n{EVERY_LINE}", f'Redirect "{public(name)}"')
    assert found["caidi_h"] == pytest.approx(4)


def test_batteries_against_a_monte_carlo_simulation():
    shape = 0.6 + 0.4 * np.sin(np.arange(24) / 3.82)
    batteries = {
        "c": (150, 900, [-40] * 12 + [30] * 12),
        "b": (120, 400, [0] * 24),
        "d": (500, 1500, [20] * 12 + [-20] * 12),
    }
    text = profile(load=shape) + '[loads]\nprofile = "load"\n'
    for bus, (kw, kwh, p_kw) in batteries.items():
        text += f'[[battery]]\nname = "{bus}"\nbus = "{bus}"\nkw = {kw}\nkwh = {kwh}\nsoc_initial = 0.4\ncontroller = {{kind = "schedule", p_kw = {p_kw}}}\n'
    run = cosim.simulate(
        scenario(
            f"{text}[reliability]\nfailures_per_year = 0.5\nrepair_hours = 5.5\nswitching_hours = 0.5\n{EVERY_LINE}",
            TREE,
        )
    )

    # Draw faults, and walk through each outage in steps of six minutes.
    rng, loads, count = np.random.default_rng(1), dict(zip("abcd", (100, 200, 300, 400), strict=True)), 6000
    lost_kwh = customer_hours = 0.0
    for island, hour in zip(rng.choice(["abcd", "bc", "c", "d"], count), rng.integers(24, size=count), strict=True):
        own = [bus for bus in island if bus in batteries]
        soc = np.array([run.timeseries[f"{bus}.soc"].iloc[hour - 1] if hour else 0.4 for bus in own])
        kw, kwh = np.array([batteries[bus][:2] for bus in own]).T
        stock = (soc - 0.1) * kwh * 0.9**0.5
        for tick in range(55):
            need = sum(loads[bus] for bus in island) * shape[(hour + tick // 10) % 24] / 10
            can = np.minimum(kw / 10, stock) * (tick >= 5)
            given = can * min(1, need / max(can.sum(), 1e-12))
            stock -= given
            lost_kwh += need - given.sum()
            customer_hours += len(island) / 4 * (1 - given.sum() / need) / 10
    assert run["metrics"]["eens_kwh"] == pytest.approx(2 * lost_kwh / count, rel=0.04)
    assert run["metrics"]["saidi_h"] == pytest.approx(2 * customer_hours / count, rel=0.04)
    assert run["metrics"]["eens_kwh"] < 0.8 * run["baseline"]["eens_kwh"]


@pytest.mark.parametrize("algorithm", ["lp", "gwo"])
def test_the_planner_buys_exactly_the_backup_that_pays(algorithm):
    # Only line 3 fails, for two hours. Carrying c's 300 kW saves 40 a kWh, and a kWh costs 30.
    text = f"""
[time]
steps = 2
[plan]
kw = [0, 1000]
kwh = [0, 2000]
soc_limits = [0, 1]
round_trip_efficiency = 1
dispatch = "steps"
iterations = 100
[objective]
default_costs = false
[costs]
outage = {{per_kwh = 40}}
annual = {{per_kwh_year = 30, per_kw_year = 1}}
[reliability]
repair_hours = 2
switching_hours = 0
{EVERY_LINE}
lines.3.failures_per_year = 1
"""
    run = cosim.plan(scenario(text, TREE), algorithm=algorithm)
    (battery,) = run["batteries"]
    assert battery["bus"] == "c"
    assert (battery["kw"], battery["kwh"]) == pytest.approx((300, 600), rel=1e-6 if algorithm == "lp" else 0.05)
    assert run["metrics"]["saifi"] == 0 or algorithm != "lp"


def test_a_misspelt_line_is_named():
    with pytest.raises(cosim.InputError, match=r"reliability\.ties: 'ties'.*Did you mean 'tie'"):
        indices('failures_per_year = 1\nrepair_hours = 1\nties = ["ties"]')


def test_an_interruption_of_up_to_five_minutes_is_momentary():
    # As above, a, b, c and d wait for the repair of 1, 2, 3 and 2 of the four lines. After the others, they are switched.
    found = indices('failures_per_year = 1\nrepair_hours = 10\nswitches = "every_line"\nswitching_hours = 0.05')
    assert (found["saifi"], found["maifi"], found["saidi_h"]) == pytest.approx((2, 2, 20))
