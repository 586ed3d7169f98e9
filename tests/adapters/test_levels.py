"""Which buses are sites by default."""

import pytest

from cosim_adapters.levels import primary_buses
from support import compile_text


def two_levels(upper_kv, lower_kv, upper_kw, lower_kw):
    return f"""New Circuit.c bus1=grid basekv=66
New Transformer.station buses=[grid upper1] kvs=[66 {upper_kv}] kvas=[30000 30000]
New Line.upper bus1=upper1 bus2=upper2
New Load.upper bus1=upper2 kv={upper_kv} kw={upper_kw}
New Transformer.down buses=[upper2 lower1] kvs=[{upper_kv} {lower_kv}] kvas=[10000 10000]
New Line.lower bus1=lower1 bus2=lower2
New Load.lower bus1=lower2 kv={lower_kv} kw={lower_kw}
Set VoltageBases=[66 {upper_kv} {lower_kv}]
CalcVoltageBases"""


@pytest.mark.parametrize(
    ("feeder", "levels"),
    [
        (two_levels(33, 11, 120, 880), ["upper", "lower"]),
        (two_levels(33, 11, 20, 980), ["lower"]),
        (two_levels(12.47, 4.16, 700, 300), ["upper", "lower"]),
        (two_levels(12.47, 4.16, 0, 1000), ["upper", "lower"]),
        (two_levels(12.47, 4.16, 980, 20), ["upper"]),
    ],
)
def test_every_level_that_distributes_has_sites(feeder, levels):
    assert primary_buses(compile_text(feeder).network) == [f"{level}{end}" for level in levels for end in (1, 2)]


@pytest.mark.parametrize(
    ("more", "is_site"),
    [("", False), ("New Capacitor.c bus1=third kv=11 conn=delta", False), ("New Load.t bus1=third kv=11", True)],
)
def test_a_tertiary_is_a_site_only_if_it_feeds_something(more, is_site):
    feeder = f"""New Circuit.c bus1=grid basekv=66
New Transformer.t windings=3 buses=[grid a third] kvs=[66 11 11] kvas=[10000 10000 500] conns=[wye wye delta]
New Line.l bus1=a bus2=b
New Load.b bus1=b kv=11 kw=5000
{more}
Set VoltageBases=[66 11]
CalcVoltageBases"""
    assert set(primary_buses(compile_text(feeder).network)) == {"a", "b"} | ({"third"} if is_site else set())
