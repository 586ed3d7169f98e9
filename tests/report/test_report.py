"""The report's data against OpenDSS and hand calculations, and its page in a real browser."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.report.charts import thinned
from cosim.runs.frames import write_csv
from support import ROOT, TWO_BUS, VILLAGE, cli, plain_opendss, scenario, village_voltages, write

MARKUP = "</script><img src=x onerror=console.error(1)><a href='http://localhost/'>x</a>"
BATTERY = '[[battery]]\nname = "=1+1"\nbus = "{}"\nkw = 200\nkwh = 800\ncontroller = "time_of_use"\n'
SMALL = {"plan": {"population": 8, "iterations": 4, "buses": ["6", "18"]}}
RUNS = {
    "plan": lambda: cosim.plan("zhang2023-balanced:3a", batteries=2, out="run"),
    "simulate": lambda: cosim.simulate(ROOT / "examples/controllers.toml", changes={"time": {"steps": 24}}, out="run"),
    "compare": lambda: cosim.compare("pompern2023-33", engines="batch", out="run"),
    "benchmark": lambda: cosim.benchmark("wong2019", algorithms="lp,pso", runs=2, changes=SMALL, out="run"),
    "pareto": lambda: cosim.pareto("pompern2023-33", changes=SMALL, out="run"),
    "reproduce": lambda: cosim.reproduce("wong2019", out="run"),
}


def in_browser(page):
    """The page's body once its scripts have run. The policy makes any attempt at a request a console error."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("install Chromium to test the report's page")
    assert "default-src 'none'" in Path(page).read_text("utf-8")
    flags = [
        "--headless",
        "--dump-dom",
        "--enable-logging=stderr",
        "--virtual-time-budget=5000",
        "--user-data-dir=browser",
    ]
    flags += [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    done = subprocess.run(
        [browser, *flags, Path(page).absolute().as_uri()],
        capture_output=True,
        encoding="utf-8",
        check=True,
        timeout=120,
    )
    assert [line[:300] for line in done.stderr.splitlines() if ":CONSOLE" in line] == []
    return re.sub(r"(?s)<script>.*?</script>", "", done.stdout)


@pytest.mark.parametrize("command", RUNS)
def test_each_report_draws_offline_and_is_rebuilt_from_its_folder_alone(command):
    run = RUNS[command]()
    first = Path("run/report.html").read_text("utf-8")
    Path("run/report.html").unlink()
    Path("run").rename("moved")
    assert cli("report", "moved").exit_code == 0
    assert (Path("moved/report.html").read_text("utf-8") == first) is True
    assert in_browser("moved/report.html").count('class="plot-container') == len(run.figure_names) > 0
    for name in run.figure_names:
        assert name == "map" or re.search(r"\(.+\)", run.figure(name).layout.yaxis.title.text)
    assert f"cosim {command}" in run["repeat"]


def test_markup_in_names_stays_text():
    feeder = TWO_BUS.replace("bus2=b", "bus2=<i>b").replace("bus1=b", "bus1=<i>b").replace("Line.ab", "Line.<b>ab")
    path = scenario(BATTERY.format("<i>b").replace("=1+1", MARKUP) + BATTERY.format("a"), feeder)
    run = cosim.simulate(path, changes={"title": MARKUP}, out="run")
    page = re.sub(r'="[^"]*"', "", in_browser("run/report.html"))
    for html in (page, run._repr_html_()):
        assert not re.search("<img|<i>|<b>|<a [^>]*>x", html)
    assert {"&lt;i&gt;b", "&lt;b&gt;ab"} <= set(re.findall(r">([^<]*)</text>", page))


def test_a_run_reloads_whole_across_a_change_of_clocks():
    feeder = TWO_BUS.replace("bus2=b", "bus2=007").replace("bus1=b", "bus1=007").replace("Line.ab", "Line.na")
    path = scenario('[time]\nstart = 2026-10-24T12:00:00\ntimezone = "Europe/Berlin"\n' + BATTERY.format("007"), feeder)
    run, again = cosim.simulate(path, out="run"), cosim.Run.load("run")
    assert again.result == run.result
    assert again.tables.keys() == run.tables.keys()
    for new, old in zip(
        [again.timeseries, *again.tables.values()], [run.timeseries, *run.tables.values()], strict=True
    ):
        pd.testing.assert_frame_equal(
            new, old, check_dtype=False, check_index_type=False, check_freq=False, check_exact=True
        )
    assert str(again.timeseries.index.tz) == "Europe/Berlin"


def test_lines_and_nodes_against_plain_opendss():
    run = cosim.simulate(scenario("[time]\nsteps = 1\n[loads]\nprofile = 1", VILLAGE))
    dss = plain_opendss("feeder.dss", "solve")
    for line in run.tables["lines"].itertuples():
        dss.Circuit.SetActiveElement(f"line.{line.line}")
        amps = max(dss.CktElement.CurrentsMagAng()[::2])
        assert line.loss_kwh == pytest.approx(dss.CktElement.Losses()[0] / 1000, abs=1e-4)
        assert line.loading_max_pct == pytest.approx(100 * amps / dss.CktElement.NormalAmps(), rel=1e-3)
    theirs, nodes = village_voltages(dss), run.tables["nodes"]
    assert {f"{n.bus}.{n.node}": n.v_min_pu for n in nodes.itertuples()} == pytest.approx(theirs, abs=2e-6)
    assert set(nodes[nodes["bus"] == "house"]["phase"]) == {"b"}


def test_the_map_takes_the_feeders_coordinates_and_distances():
    write("xy.csv", "a,10,20\nb,30,50")
    run = cosim.simulate(scenario("", TWO_BUS.replace("length=1", "length=1 units=mi") + "Buscoords xy.csv"))
    assert run.tables["buses"].iloc[1].tolist() == ["b", "a", 30, 50, 1.609344]


def test_npv_is_the_sum_of_the_discounted_cash_flows():
    run = cosim.plan("ieee33")
    economics, wear = run["economics"], run["objective"]["terms"]["replacement"]
    flows = sum((economics["annual_saving"] - wear) / 1.06**year for year in range(1, 16))
    assert economics["npv"] == pytest.approx(flows - economics["investment"])


def test_thinning_keeps_the_peaks():
    series = pd.Series(np.random.default_rng(1).normal(size=100_000))
    series[[777, 90_001]] = 50, -50
    assert len(thinned(series)) <= 2000
    assert {777, 90_001} <= set(thinned(series).index)


def test_the_repeat_command_gives_the_same_answer(monkeypatch):
    run = cosim.benchmark("wong2019", algorithms="gwo", runs=2, seed=7, changes=SMALL, out="run")
    monkeypatch.chdir("run")
    assert json.loads(cli(*shlex.split(run["repeat"])[1:], "--json").stdout)["objective"] == run["objective"]


@pytest.mark.parametrize(
    ("name", "damage", "hint"),
    [
        ("result.json", lambda text: text[:99], "result.json is not as cosim wrote it"),
        ("result.json", lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade"),
        ("nodes.csv", lambda text: text.replace("v_min_pu", "v"), "lost its column"),
        ("timeseries.csv", lambda text: "\n".join(text.splitlines()[:5]), "has 4 rows"),
    ],
)
def test_a_damaged_folder_is_named_and_its_report_kept(name, damage, hint):
    cosim.simulate(scenario(""), out="run")
    write(f"run/{name}", damage(Path("run", name).read_text("utf-8")))
    result = cli("report", "run")
    assert (result.exit_code, hint in result.stderr, Path("run/report.html").exists()) == (2, True, True)


def test_a_long_table_is_written_as_pandas_writes_it():
    times = pd.date_range("2026-03-01", periods=25_000, freq="15min", tz="Europe/Berlin")  # over both clock changes
    values = np.random.default_rng(1).normal(size=len(times))
    table = pd.DataFrame({"kw": np.where(values > 2, np.nan, values), "on": values > 0, "bus": 'a,"b'}, index=times)
    expected = table.set_axis([time.isoformat() for time in times]).to_csv(index_label="time", lineterminator="\n")
    write_csv(table, Path("table.csv"))
    assert Path("table.csv").read_text("utf-8").splitlines() == expected.splitlines()
