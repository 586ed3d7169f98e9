"""The traps of OpenDSS's file handling."""

from pathlib import Path

import pytest

import cosim
from support import TWO_BUS, VILLAGE, compile_text, plain_opendss, two_bus_voltage, write

CIRCUIT, LINE, LOAD, *BASES = TWO_BUS.strip().split("\n")
BASES = "\n".join(BASES)


def assert_is_two_bus(master):
    result = cosim.power_flow(master)
    assert result["v_min_pu"] == pytest.approx(two_bus_voltage(1000), abs=1e-7)
    return result


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_files_from_windows_load(encoding):
    write("Réseau (été)/Data Files/LINES.dss", f"! côté sud\r\n{LINE}\r\n", encoding)
    write("Réseau (été)/Data Files/Shape.CSV", "1\r\n0.5\r\n", encoding)
    write("Réseau (été)/XY.csv", "a,0,0\r\nb,1,2\r\n", encoding)
    text = (
        f'{CIRCUIT} ! © 2026\r\nRedirect "data files\\lines.DSS"\r\n'
        'New Loadshape.s npts=2 interval=12 mult=(file=".\\DATA FILES\\shape.csv")\r\n'
        f"{LOAD} daily=s\r\n{BASES}\r\nBuscoords xy.CSV\r\n"
    )
    master = write("Réseau (été)/Master.dss", text, encoding)
    assert assert_is_two_bus(master)["notes"] == []
    expected = two_bus_voltage([500] * 6 + [1000] * 11 + [500] * 7)  # each step ends nearest to that point
    assert cosim.simulate(master).timeseries["v_min_pu"].tolist() == pytest.approx(expected, abs=1e-7)


def test_a_run_script_runs_no_program_and_writes_no_file(tmp_path):
    write("feeder/Master.dss", TWO_BUS + "New Loadshape.s npts=1 mult=(1) action=dblsave\nNew EnergyMeter.m line.ab\n")
    script = write(
        "feeder/Run.dss",
        f"Compile (Master.dss)\nDOScmd touch {tmp_path}/ran\nSet editor=touch demandinterval=yes tracecontrol=yes\n"
        "Solve\nShow voltages\nsh losses\nExport powers out.csv\nPlot profile\nSave circuit\n"
        "Set mode=yearly number=100000000\nSolve\nSolve mode=daily\nCloseDI\n",
    )
    before = sorted(tmp_path.rglob("*"))
    result = assert_is_two_bus(script)
    assert sorted(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path
    assert "doscmd, show, export, plot, save" in result["notes"][0]


def test_comments_variables_and_abbreviations():
    write("lines.dss", LINE)
    text = f"{CIRCUIT}\n/* New Load.no bus1=b kw=9\n still */\nvar @part=lines\nredir @part.dss // there\n{LOAD}\n"
    assert_is_two_bus(write("m.dss", text.replace("kw=1000", "kw=5") + f"Load.b.kw = (500 2 *) kvar=0\n{BASES}"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect gone.dss", "no file 'gone.dss'"),
        ("Redirect M.DSS", "loop"),
        ("New Line.x bus1=a bus2=c linecode=absent", "absent"),
        ("New Load.x bus1=b kww=3", "kww"),
        ("Nwe Load.x bus1=b", "not an OpenDSS command"),
        ("New Generator.g bus1=b model=6 usermodel=mine.dll", "program library"),
        ("New Loadshape.s npts=2 csvfile=none.csv", "no file 'none.csv'"),
    ],
)
def test_a_fault_is_reported_with_its_file_and_line(line, message):
    with pytest.raises(cosim.InputError, match=rf"m\.dss, line 3: .*{message}"):
        cosim.power_flow(write("m.dss", f"{CIRCUIT}\n{LINE}\n{line}\n"))


def test_a_file_without_a_circuit_is_refused():
    with pytest.raises(cosim.InputError, match="no circuit is defined"):
        cosim.power_flow(write("m.dss", "! nothing\n"))


@pytest.mark.parametrize("bases", ["", "Set VoltageBases=[12.47]\nCalcv"])
def test_missing_voltage_bases_come_from_the_nameplates(bases):
    expected = cosim.power_flow(write("good.dss", VILLAGE))
    result = cosim.power_flow(write("bad.dss", VILLAGE[: VILLAGE.index("Set VoltageBases")] + bases))
    assert result["voltages_pu"] == pytest.approx(expected["voltages_pu"], rel=1e-3)
    assert "voltage base" in result["notes"][0]


@pytest.mark.parametrize("engine", ["opendss", "batch"])
def test_neutrals_and_dead_buses_stay_out_of_the_extremes(engine):
    master = write(
        "m.dss",
        "Set DefaultBaseFrequency=50\nNew Circuit.c bus1=a basekv=0.4 pu=1.02\n"
        "New Linecode.four nphases=4 rmatrix=(.1|0 .1|0 0 .1|0 0 0 .1) xmatrix=(.08|.02 .08|.02 .02 .08|.02 .02 .02 .08)\n"
        "New Line.ab phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 linecode=four\n"
        "New Line.switch bus1=b bus2=dead switch=yes\nOpen Line.switch 1\n"
        "New Load.one phases=1 bus1=b.1.4 kv=0.23 kw=9\nNew Load.off bus1=dead kv=0.4 kw=5\n"
        "Set VoltageBases=[0.4]\nCalcv",
    )
    dss = plain_opendss(master, "solve")
    expected = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    result = cosim.power_flow(master, engine=engine)
    assert result["engine"] == engine
    assert 0.01 < result["voltages_pu"]["b.4"] < 0.1
    assert result["v_min_pu"] == pytest.approx(expected["b.1"], abs=1e-6)
    assert "dead" in result["notes"][0]


def test_one_feeder_leaves_nothing_to_the_next():
    before = cosim.power_flow(write("v.dss", VILLAGE))
    cosim.power_flow(write("m.dss", f"Set DefaultBaseFrequency=50\n{TWO_BUS}Set loadmult=0.5 earthmodel=carson"))
    assert cosim.power_flow("v.dss") == before


def test_devices_connect_as_the_bus_allows():
    network = compile_text(
        VILLAGE.replace(
            "Set VoltageBases=[12.47",
            "New Transformer.d buses=[farm delta] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300]\nSet VoltageBases=[0.48 12.47",
        )
    ).network

    def pairs(*arguments):
        numbers = [*network.grid.node_number, 0]
        return [(numbers[a], numbers[b]) for a, b in network.port(*arguments).pairs]

    assert pairs("FARM") == [(1, 0), (2, 0), (3, 0)]
    assert pairs("farm", [3]) == [(3, 0)]
    assert pairs("lane") == [(2, 0)]
    assert pairs("house") == [(1, 0), (2, 0)]
    assert pairs("delta") == [(1, 2), (2, 3), (3, 1)]
    with pytest.raises(cosim.InputError, match=r"has phases \[2\]"):
        network.port("lane", [1])
