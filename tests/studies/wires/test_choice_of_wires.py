"""The choice against exact optima, and the money against hand calculations."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.planning.wires import choosing
from support import scenario
from trees import KV, laterals
from wire_trees import rated, rent, sagging_lines, tied_lines


def option(name, price, *commands, more=""):
    return f'[[reinforcement]]\nname = "{name}"\nprice = {price}\nyears = 40\ncommands = {list(commands)}\n{more}\n'


def rating(line, kw):
    return f"Edit Line.{line} normamps={kw / (3**0.5 * KV)}"


def built(run):
    return {each["name"]: each["year"] for each in run["reinforcements"]}


def kinds(run):
    return {each["kind"]: each for each in run["wires"]["alternatives"]}


@pytest.mark.parametrize("seed", [2, 7])
def test_the_mix_is_that_of_a_plain_mixed_integer_model(seed):
    tree = rated(seed, days=1)
    run = cosim.plan(tree.tables)
    assert run["meets_limits"]
    assert run.summary.objective.saving == pytest.approx(tree.saving, rel=0.01)
    assert not run["wires"]["proven"]


@pytest.mark.parametrize("seed", [1, 19])
def test_each_thing_is_built_in_the_year_of_a_plain_mixed_integer_model(seed):
    tree = rated(seed, zones=3, days=1, growth=0.03, years=8)
    run = cosim.plan(tree.tables)
    assert built(run) == tree.built
    assert run.summary.objective.saving == pytest.approx(tree.saving, rel=0.01)
    assert run["batteries"][0]["year"] > 0


@pytest.mark.parametrize(("seed", "proven"), [(0, True), (4, False), (9, False)])
def test_where_impedances_change_it_is_the_best_of_all_sets_in_plain_opendss(seed, proven):
    tree = sagging_lines(seed, lines=3 if proven else 5)
    # A rise in prices too small to matter takes the choice to the programme.
    run = cosim.plan(tree.tables, changes={"tariff": {"escalation_per_year": 0.0 if proven else 1e-9}})
    assert built(run) == tree.built
    assert run.summary.objective.saving == pytest.approx(tree.saving, rel=0.002)
    assert run["wires"]["proven"] == proven


@pytest.mark.parametrize(("seed", "measures_all_sets"), [(5, True), (8, False)])
def test_a_tie_is_judged_together_with_the_lines_that_it_loads_and_unloads(seed, measures_all_sets, monkeypatch):
    tree = tied_lines(seed)
    if not measures_all_sets:
        monkeypatch.setattr(choosing, "all_sets", lambda *_: None)
    run = cosim.plan(tree.tables, changes={"tariff": {"escalation_per_year": 1e-9}})
    assert built(run) == tree.built
    assert run.summary.objective.saving == pytest.approx(tree.saving, rel=0.002)


def test_a_small_overload_gets_a_battery_and_a_large_one_a_line():
    options = option("a", 300_000, rating("a", 2000)) + option("b", 300_000, rating("b", 2000))
    run = cosim.plan(laterals(20, 200, text=options), out="run")
    assert built(run) == {"b": 0}
    assert [(each["bus"], round(each["kw"])) for each in run["batteries"]] == [("a", 20)]
    assert run["objective"]["terms"]["reinforcements"] == pytest.approx(rent(300_000, 40))
    assert run["wires"]["proven"]
    others = kinds(run)
    assert [others[kind]["failing"] for kind in ("nothing", "wires", "batteries", "mix")] == [2, 0, 1, 0]
    assert others["wires"]["present_cost"] == pytest.approx(2 * rent(300_000, 40) / rent(1, 15))
    assert others["mix"]["present_cost"] == pytest.approx(-run["economics"]["npv"])
    assert {each["element"]: each["status"] for each in run["violated_elements"]} == {
        "Line.a": "cured",
        "Line.b": "cured",
    }
    assert "reinforced" in [trace.name for trace in run.figure("map").data]
    again = cosim.simulate("run/plan.toml")
    assert again["feasible"]
    assert again.timeseries["import_kw"].to_numpy() == pytest.approx(run.timeseries["import_kw"].to_numpy())
    assert built(cosim.plan("run/scenario.toml")) == {"b": 0}
    assert cosim.Run.load("run").summary.reinforcements[0].elements == ["Line.b"]


def test_options_need_and_exclude_each_other():
    options = [
        option("poles", 100_000, "Edit Line.a emergamps=900"),
        option("cheap a", 10_000, rating("a", 2000), more='needs = ["poles"]\nexcludes = ["cheap b"]'),
        option("dear a", 150_000, rating("a", 2000)),
        option("cheap b", 10_000, rating("b", 2000)),
        option("dear b", 40_000, rating("b", 2000)),
    ]
    study = laterals(100, 100, text="".join(options), plan="kw = [0, 0]")
    for escalation in (0.0, 0.01):  # by trying every set, and by the programme
        run = cosim.plan(study, changes={"tariff": {"escalation_per_year": escalation}})
        assert built(run).keys() == {"poles", "cheap a", "dear b"}


def test_a_line_is_built_when_growth_overloads_it_and_is_worth_its_remaining_years():
    """1,000 kW at 3 % a year pass 1,100 kW in year 4."""
    study = laterals(-100, text=option("a", 200_000, rating("a", 2000)), plan="kw = [0, 0]")
    run = cosim.plan(
        study, out="run", changes={"loads": {"growth_per_year": 0.03}, "costs": {"capital": {"years": 10}}}
    )
    assert built(run) == {"a": 4}
    table = pd.read_csv("run/cash_flow.csv")
    left = rent(200_000, 40) / rent(1, 34)
    assert table["reinforcements"].tolist() == [0] * 4 + [-200_000] + [0] * 6
    assert table["reinforcements_left"].iloc[-1] == pytest.approx(left)
    assert run["economics"]["npv"] == pytest.approx(-200_000 / 1.06**4 + left / 1.06**10, abs=1)
    assert run["wires"]["shown_year"] == 9
    assert run["metrics"]["peak_import_kw"] == pytest.approx(1000 * 1.03**9, rel=1e-5)
    assert cosim.simulate("run/plan.toml")["metrics"]["peak_import_kw"] == pytest.approx(1000 * 1.03**9, rel=1e-5)
    at_once = cosim.plan("run/scenario.toml", changes={"plan": {"staged": False}})
    assert built(at_once) == {"a": 0}
    assert at_once["economics"]["npv"] == pytest.approx(-rent(200_000, 40) / rent(1, 10), abs=1)


def test_a_battery_alone_waits_for_its_year_if_asked_to():
    changes = {"loads": {"growth_per_year": 0.01}, "costs": {"capital": {"years": 8, "incentive": 0.3}}}
    run = cosim.plan(laterals(-45, plan="staged = true"), changes=changes | {"plan": {"without_foresight": True}})
    (battery,) = run["batteries"]
    assert (battery["year"], battery["kw"]) == (5, pytest.approx(1000 * 1.01**7 - 1045, rel=0.005))
    price = 200 * battery["kw"] + 250 * battery["kwh"]
    table = run.tables["cash_flow"]
    assert table["capital"].to_numpy() == pytest.approx(np.eye(9)[5] * -price)
    assert table["residual_value"].iloc[-1] == pytest.approx(rent(0.7 * price, 8) / rent(1, 5))
    assert run["economics"]["without_foresight"]["npv"] == pytest.approx(run["economics"]["npv"], rel=0.05)


def test_an_option_that_wears_out_is_bought_again():
    text = option("a", 50_000, rating("a", 2000)).replace("years = 40", "years = 6")
    run = cosim.plan(laterals(100, text=text, plan="kw = [0, 0]"))
    table = run.tables["cash_flow"]
    assert table.index[table["reinforcements"] < 0].tolist() == [0, 6, 12]
    assert table["reinforcements_left"].iloc[-1] == pytest.approx(rent(50_000, 6) / rent(1, 3))


def test_what_nothing_can_cure_gets_the_closest_option_and_is_said():
    options = option("too small", 100_000, rating("a", 600)) + option("b", 100_000, rating("b", 2000))
    run = cosim.plan(laterals(600, 100, text=options, plan="kw = [0, 0]"))
    assert built(run).keys() == {"too small", "b"}
    assert not run["meets_limits"]
    assert not run["wires"]["proven"]


def test_an_option_may_not_break_a_limit_that_holds():
    """The capacitor pays by its losses, but takes the voltage above the default limit at light load."""
    feeder = """
    New Circuit.c bus1=a basekv=10 pu=1.04 r1=0 x1=1e-6 r0=0 x0=1e-6
    New Line.ab bus1=a bus2=b r1=1 x1=4 r0=1 x0=4 c1=0 c0=0 length=1
    New Loadshape.day npts=24 interval=1 mult=(0.1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1)
    New Load.b bus1=b kv=10 kw=1000 kvar=1000 daily=day
    Set VoltageBases=[10]
    CalcVoltageBases
    """
    options = "".join(option(f"{kvar}", 1000, f"New Capacitor.c{kvar} bus1=b kv=10 kvar={kvar}") for kvar in (300, 900))
    study = scenario(f"[plan]\nkw = [0, 0]\n{options}", feeder)
    for escalation in (0.0, 0.01):
        assert built(cosim.plan(study, changes={"tariff": {"escalation_per_year": escalation}})) == {"300": 0}


def test_an_upgrade_works_beside_options():
    text = option("a", 100_000, rating("a", 2000)) + "[costs.upgrade]\nprice = 500000\nimport_limit_kw = 1100\n"
    changes = {"loads": {"growth_per_year": 0.03}, "costs": {"capital": {"years": 6}}}
    run = cosim.plan(laterals(100, text=text, plan="kw = [0, 0]"), changes=changes)
    assert built(run) == {"a": 0}
    assert (run["economics"]["upgrade"]["due_year"], run["economics"]["upgrade"]["built_year"]) == (4, 4)
    assert run["economics"]["npv"] == pytest.approx(-rent(100_000, 40) / rent(1, 6), abs=1)
    assert any("all is built at the start" in warning for warning in run["warnings"])


def test_an_option_gets_credit_for_the_upgrade_that_it_avoids():
    """1,000 kW at 3 % a year pass 1,100 kW in year 4."""
    text = option("a", 100_000, rating("a", 2000)) + '[costs.upgrade]\nprice = 500000\nelement = "Line.a"\n'
    changes = {"loads": {"growth_per_year": 0.03}, "costs": {"capital": {"years": 6}}}
    study = laterals(-100, text=text, plan="kw = [0, 0]")
    run = cosim.plan(study, changes=changes | {"feeder": {"loading_limit_pct": 200}})
    assert built(run) == {"a": 0}
    avoided = 500_000 / 1.06**4 - 500_000 / 1.06**6
    assert run["economics"]["npv"] == pytest.approx(avoided - rent(100_000, 40) / rent(1, 6), abs=1)


def test_a_plan_says_what_it_makes_worse():
    """The option cures a large overload, and leaves a small one where there was none."""
    text = option("swap", 1000, rating("a", 2000), rating("b", 990))
    run = cosim.plan(laterals(500, -100, text=text, plan="kw = [0, 0]"))
    assert built(run) == {"swap": 0}
    assert not run["meets_limits"]
    assert "takes Line.b from 90.9 % to 101.0 %" in run["verdict"][0]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (option("x", 1, "Edit Line.typo normamps=5"), 'reinforcement "x", command 1: the feeder has no line.typo'),
        (option("x", 1, "Edit Line.a r1=1", "Edit Line.a linecode=no"), 'reinforcement "x", command 2: OpenDSS says'),
        (option("x", 1, "Eddit Line.a"), "'Eddit' is not an OpenDSS command"),
        (option("x", 1, "New Generator.g bus1=a usermodel=own"), "would load a program library"),
        (option("x", 1, "New Line.a bus1=source bus2=a"), 'reinforcement "x", command 1: line.a exists already'),
        (option("x", 1, "Edit Line.a length=-3 units=km"), "gives line.a a negative length"),
        (option("x", 1, "Clear"), "would replace the whole feeder"),
        (option("x", 1, "Export voltages"), "export is no change to the circuit"),
        (option("x", 1, "Open Line.a 1"), 'reinforcement "x" leaves load.a without supply'),
        (option("x", 1, rating("a", 1), more='needs = ["y"]'), 'there is no option "y"'),
        (option("x", 1, rating("a", 1), more='needs = ["x"]'), "go round in a circle"),
        (option("x", 1, rating("a", 1)) * 2, "two have this name"),
        (option("x", 1, rating("a", 1)) + option("y", 1, rating("a", 1), more='needs = ["x"]\nexcludes = ["x"]'), "can never be built"),
        ('[price_list]\nyears = 40\nconductor = [{ name = "c", per_km = 1, linecode = "no" }]\n', "has no line code 'no'"),
    ],
)  # fmt: skip
def test_a_wrong_option_is_refused_by_its_name(text, says):
    study = laterals(100, 100, text=text)
    for command in (cosim.check, cosim.plan):
        with pytest.raises(cosim.InputError) as error:
            command(study)
        assert says in str(error.value)


@pytest.mark.parametrize("command", [cosim.check, cosim.plan])
def test_a_doubtful_option_gets_a_warning(command):
    options = option("shed", 1e9, "Edit Load.a kw=500") + option("idle", 1, "BatchEdit Line.z.* normamps=9")
    options += option("lost", 1e9, "New Capacitor.c bus1=aa") + option("twin", 1e9, "New Capacitor.c bus1=a kvar=9")
    warnings = " ".join(command(laterals(-100, text=options, plan="kw = [0, 0]"))["warnings"])
    assert "\"lost\" adds bus 'aa', which nothing supplies" in warnings
    assert '"lost" and "twin" both add Capacitor.c' in warnings
    assert '"shed" changes the feeder\'s load by -2,555,000 kWh a year' in warnings
    assert '"idle" changes no line' in warnings
