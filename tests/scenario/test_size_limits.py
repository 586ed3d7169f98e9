"""Input past the stated limits is refused at once, in little memory. Names stay text."""

import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cosim
from conftest import PUBLIC_CIRCUITS
from support import TWO_BUS, scenario, write

CAPPED = """
import resource, sys
import cosim.api.plan
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
for target in sys.argv[1:]:
    try:
        cosim.plan(target, workers=1)
    except cosim.InputError as error:
        print(" ".join(str(error).split()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_each_limit_under_a_cap_on_memory_and_time():
    with Path("huge.dss").open("wb") as file:
        file.truncate(5 * 10**9)
    for depth in range(60):
        write(f"deep{depth}.dss", f"Redirect deep{depth + 1}.dss")
        write(f"wide{depth}.dss", f"Redirect wide{depth + 1}.dss\n" * 9 * (depth < 20))
    write("rows.csv", "load\n" + "1\n" * 13_000_000)
    lines = "".join(f"New Line.{n} bus1={n} bus2={n + 1}\n" for n in range(70_000))
    ieee33 = '[feeder]\nname = "ieee33"\n'
    targets = {
        "huge.dss": "limit of 200 MB",
        "deep0.dss": "nested over 50 deep",
        "wide0.dss": "limit of 20,000 redirects",
        write("points.dss", TWO_BUS + "New Loadshape.s npts=2000000000"): "limit of 20,000,000",
        write("nodes.dss", f"New Circuit.c bus1=0\n{lines}"): "limit of 200,000 nodes",
        write("a.toml", ieee33 + "[time]\nsteps = 10000000000"): "2000000",
        write("b.toml", ieee33 + "[time]\nstep_minutes = 0.002"): "at most 400,000 steps",
        write("c.toml", ieee33 + "[plan]\npopulation = 100000000"): "10000",
        write(
            "d.toml", ieee33 + "[plan]\nalgorithm = 'pso'\npopulation = 10000\nbatteries = 200"
        ): "limit of 20,000,000",
        write("e.toml", ieee33 + '[profiles]\nfile = "rows.csv"'): "limit of 12,000,000 rows",
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *targets], capture_output=True, text=True, timeout=120, check=True
    )
    for message, expected in zip(done.stdout.splitlines(), targets.values(), strict=True):
        assert expected in message


def test_names_stay_text_in_commands_and_cells():
    feeder = (
        TWO_BUS.replace("bus2=b", 'bus2=[=b kw=9"]')
        .replace("bus1=b", 'bus1=[=b kw=9"]')
        .replace("Load.b", "'Load.my load'")
    )
    battery = """[loads]\nzip = [0, 0, 1]\n[[battery]]\nname = "=1+1"\nbus = '=b kw=9"'\nkw = 100\nkwh = 9000\ncontroller = {kind = "peak_shaving", limit_kw = 950}\n"""
    run = cosim.simulate(scenario(battery + '[controllers]\n"@home" = "time_of_use"', feeder), out="out")
    assert run["metrics"]["peak_import_kw"] == pytest.approx(950, abs=0.01)
    assert "'=1+1.p_kw" in pd.read_csv("out/timeseries.csv")
    assert "'@home" in pd.read_csv("out/controllers.csv")["controller"].tolist()


def scrambled_copy(master):
    """With other letter case in every file name, backslashes, cp1252 comments and CRLF."""
    rng, root = random.Random(1), Path("Réseau Süd")
    for source in (path for path in [*master.parent.rglob("*"), *master.parents[1].iterdir()] if path.is_file()):
        target = root / "".join(rng.choice([c.lower(), c.upper()]) for c in source.name)
        target = root / str(source.parent.relative_to(master.parents[1])).swapcase() / target.name
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
        if re.search(rb"(?im)^\s*(new|redirect) ", data := source.read_bytes()):
            data = re.sub(rb"(?i)(file=\w+|redirect \.\.)/", rb"\1\\", data)
            target.write_bytes("! Straße, 20 °C\r\n".encode("cp1252") + re.sub(rb"\r?\n", b"\r\n", data))
    return root / master.parent.name / master.name


@pytest.mark.parametrize("name", PUBLIC_CIRCUITS)
def test_public_circuits_simulate_and_plan_alike_as_copies_from_windows(public, name):
    copy = scrambled_copy(public(name))
    buses = cosim.power_flow(copy)["v_min_node"]
    sites = {"8500": ["m1125976"], "ckt5": ["69490"], "lv": ["100"]}.get(name)
    changes = {"plan": {"buses": sites}, "time": {"step_minutes": 180 if sites else 60}}
    original, scrambled = (cosim.plan(master, changes=changes) for master in (public(name), copy))
    assert buses == cosim.power_flow(public(name))["v_min_node"]
    assert scrambled["objective"] == original["objective"]
    assert scrambled.timeseries.equals(original.timeseries)
    assert original["objective"]["value"] <= original["objective"]["baseline"]
    assert original["verification"]["max_voltage_error_pu"] < 1e-6
