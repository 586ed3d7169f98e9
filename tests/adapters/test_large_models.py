"""The short cuts that make a large model start quickly change nothing."""

import numpy as np
import pytest

import cosim
from cosim_adapters.errors import InputError
from cosim_adapters.opendss.script import read_script
from support import TWO_BUS, VILLAGE, compile_text, plain_opendss, write

POINTS = "npts=4 interval=6 mult=(0.2 0.9 0.5 0.4)"


def flattened(line):
    return [command.text for command in read_script(write("line.dss", line)).commands]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("NEW Line.A bus1=x.1 Bus2=y.1 units=km ! a remark", "new Line.A bus1=x.1 Bus2=y.1 units=km"),
        ('Edit Line.a bus1="x ! y"// a remark', 'edit Line.a bus1="x ! y"'),
        ("New Loadshape.s npts=2 mult=[1, 2] Action=DblSave", "new Loadshape.s npts=2 mult=[1, 2]"),
        ("New Loadshape.s Mem=yes npts=1", "new Loadshape.s npts=1"),
        ("~ DebugTrace=yes band=2", "~ band=2"),
    ],
)
def test_a_plain_line_loses_only_remarks_and_what_would_write(line, expected):
    assert flattened(line) == [expected]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("New Generator.g bus1=a UserModel=lib", "program library"),
        ("New Generator.g bus1=a\n~ kw=1\n~ u=lib", "program library"),
        ("Edit Storage.s dy=lib", "program library"),
        ("New Line.a phases=101", "over the limit"),
        ("New Line.a phases=1e3", "over the limit"),
        ("New Loadshape.s npts=20000001", "over the limit"),
        ("New Loadshape.s mult=(File=gone.csv)", "no file"),
        ("New Loadshape.s mult=[sngfile = gone.sng]", "no file"),
        ("New Loadshape.s csv=gone.csv", "no file"),
    ],
)
def test_a_line_that_looks_plain_still_meets_every_guard(lines, message):
    with pytest.raises(InputError, match=message):
        flattened(lines)


def test_lines_and_loads_read_in_bulk_are_those_of_opendss():
    edits = "\nNew Line.tie bus1=in bus2=out switch=y\nOpen Line.tie 2 3\nNew Line.off bus1=in bus2=out enabled=no\n"
    network = compile_text(VILLAGE + edits + "New Load.off bus1=in kw=5 enabled=no").network
    dss = plain_opendss("feeder.dss", "solve")
    lines = {element.name: element for element in network.grid.elements if element.kind == "line"}
    assert set(network.grid.open_lines) == {"tie", "off"}
    assert [name for name, line in lines.items() if not line.closed] == ["line.tie"]
    for name, line in lines.items():
        dss.Circuit.SetActiveElement(name)
        assert line.yprim.T.ravel().view(float).tolist() == list(dss.CktElement.YPrim())
        assert (line.nodes + 1).tolist() == list(dss.CktElement.NodeRef())
    expected = [(f"load.{load.Name()}", load.kW(), load.kvar()) for load in dss.Loads if dss.CktElement.Enabled()]
    assert [(load.name, load.kw, load.kvar) for load in network.loads] == expected


STORAGE = "New Storage.s bus1=b kv=10 kwrated=200 kwhrated=5000 dispmode=follow"


@pytest.mark.parametrize(
    ("additions", "needs_points"),
    [
        (f"New Loadshape.day {POINTS}", False),
        (f"New Loadshape.day\n~ {POINTS}", False),
        (f"New Loadshape.day {POINTS} qmult=(0.1 0.2 0.3 0.1) useactual=yes", False),
        (f"New Loadshape.day {POINTS}\nNew Generator.g bus1=b kv=10 kw=300 daily=day", False),
        (f"New Loadshape.day {POINTS}\n{STORAGE}\n~ daily=Day", True),
        (f"New Loadshape.day {POINTS}\nNew Loadshape.copy like=day\n{STORAGE} daily=copy", True),
        (f"New Loadshape.day npts=1 mult=(1)\nNew Loadshape.s(1) {POINTS}\n{STORAGE} daily=s(1)", True),
        (f"New Loadshape.day {POINTS}\nSet DefaultDaily=day", True),
        (f"New Loadshape.day {POINTS}\nLoadshape.day.useactual=yes", True),
        (f"New Loadshape.day {POINTS}\nBatchEdit Loadshape..* action=normalize", True),
    ],
)
def test_a_replay_compiles_only_the_shapes_that_opendss_still_reads(additions, needs_points):
    model = compile_text(f"{TWO_BUS}{additions}\nEdit Load.b daily=day")
    assert any("0.5 0.4" in command.text for command in model.replay.script.commands) == needs_points
    dss, expected = plain_opendss("feeder.dss", "set mode=daily stepsize=1h number=1"), []
    for _ in range(24):
        dss.Solution.Solve()
        expected.append(-dss.Circuit.TotalPower()[0])
    assert np.array(cosim.simulate("feeder.dss").timeseries["import_kw"]) == pytest.approx(expected, abs=0.01)


def test_check_solves_with_live_controls_from_their_first_state():
    master = write("village.dss", VILLAGE)
    dss = plain_opendss(master, "solve")
    feeder = cosim.check(master)["feeder"]
    assert feeder["import_kw"] == pytest.approx(-dss.Circuit.TotalPower()[0], abs=1e-3)
    assert feeder["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1000, abs=1e-3)
