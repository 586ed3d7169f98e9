"""Feeders without voltage bases, whose quiet neutrals never meet OpenDSS's test of convergence."""

import pytest

import cosim
from cosim_adapters.opendss import context
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.opendss.native import NativeRun
from cosim_adapters.results import Demand
from support import compile_text, plain_opendss, write

SOURCE = """
New Circuit.c bus1=sub basekv=13.8 pu=0.97 r1=0 x1=0.0001
New Transformer.reg buses=[sub b0] kvs=[13.8 13.8] kvas=[5000 5000] xhl=0.05
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=66.4
New Linecode.lv nphases=4 r1=0.5 x1=0.1 units=km
"""
SITE = """
New Line.m{n} bus1=b{above} bus2=a{n} r1=0.5 x1=0.4 length=1
New Line.s{n} bus1=a{n} bus2=b{n} switch=y r1=0.001 r0=0.001 x1=0 x0=0 c1=0 c0=0 length=0.001
New Transformer.t{n} buses=[b{n} lv{n}.1.2.3.4] conns=[delta wye] kvs=[13.8 0.4] kvas=[100 100]
New Reactor.e{n} phases=1 bus1=lv{n}.4 r=15 x=0
New Line.l{n} phases=4 bus1=lv{n}.1.2.3.4 bus2=h{n}.1.2.3.4 linecode=lv length=0.04 units=km
New Load.h{n} bus1=h{n}.1.2.3.4 kv=0.4 kw=30 pf=0.9
New Load.lamp{n} phases=1 bus1=h{n}.1.4 kv=0.23 kw=0.2
"""
NO_BASES = SOURCE + "".join(SITE.format(n=n, above=n - 1) for n in range(1, 6))
BASES = "Set VoltageBases=[13.8 0.4]\nCalcVoltageBases\n"


def test_a_quiet_neutral_converges_as_it_does_with_bases():
    master = write("bare.dss", NO_BASES)
    with_bases = plain_opendss(write("based.dss", NO_BASES + BASES), "set tolerance=1e-8", "solve")
    import_kw = pytest.approx(-with_bases.Circuit.TotalPower()[0], abs=0.01)
    assert cosim.power_flow(master)["import_kw"] == import_kw
    assert cosim.check(master)["feeder"]["import_kw"] == import_kw
    assert cosim.simulate(master).timeseries["import_kw"].max() == import_kw


def test_every_circuit_gets_the_bases():
    model = compile_text(NO_BASES)
    for circuit in (Feeder(model, Demand.snapshot(model.network)), NativeRun(model)):
        circuit.dss.Circuit.SetActiveBus("h3")
        assert circuit.dss.Bus.kVBase() == pytest.approx(0.4 / 3**0.5)


def test_a_solve_in_the_files_is_short_and_moves_the_taps(monkeypatch):
    with_bases = plain_opendss(write("based.dss", NO_BASES + BASES), "set tolerance=1e-8", "solve")
    with_bases.Transformers.Name("reg")
    with_bases.Transformers.Wdg(2)
    solve, iterations = context.solve, []

    def counted(dss):
        solved = solve(dss)
        iterations.append(dss.Solution.MostIterationsDone())
        return solved

    monkeypatch.setattr(context, "solve", counted)
    model = compile_text(NO_BASES + "Solve")
    assert model.network.controls.initial == pytest.approx((with_bases.Transformers.Tap(),))
    assert max(iterations) < 15  # OpenDSS's own default limit
    assert "missing or wrong voltage base" in " ".join(model.notes)
