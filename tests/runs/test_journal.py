"""The checkpoint's typed records."""

import struct
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from cosim.problem.results import Found, SizingResult, SizingStatus
from cosim.problem.score import Evaluated, Score, Taps
from cosim.problem.shadow_prices import ShadowPrices
from cosim.runs.claim import CHECKPOINT
from cosim.runs.journal import Journal, digest
from cosim.storage.battery import Cells
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.errors import InputError
from cosim_adapters.network import Port

AWKWARD = np.array([0.1 + 0.2, -0.0, 5e-324, np.inf, -np.inf, np.nan])
PORT = Port("b", ((3, -1), (4, -1)), 1e4 / 3**0.5)
CELLS = Cells(0.1, 0.9, 0.9**0.5, 0.9**0.5, 1.0, 1 / 3)


def design(p_kw):
    battery = replace(SitedBattery.idle(PORT, CELLS, len(p_kw)), kw=0.1 + 0.2, kwh=1e-300, p_kw=p_kw)
    return Design(len(p_kw), (battery,), curtailed_kw=np.outer(p_kw, [1, 2]).T)


RESULT = SizingResult(
    status=SizingStatus.FIRST_LOOK,
    design=design(AWKWARD),
    score=Score(np.nan, 1 / 3),
    taps=Taps.SMOOTH,
    bound=-np.inf,
    prices=ShadowPrices.none(6)._replace(steps=np.array([2**62 + 1]), constant=-0.0),
)


def bits(value):
    """Nested lists that are equal only if every type and every bit is."""
    if isinstance(value, np.ndarray):
        return [value.dtype, value.shape, value.tobytes()]
    if isinstance(value, float):
        return "nan" if np.isnan(value) else struct.pack("d", value)
    if is_dataclass(value):
        return [type(value), *(bits(getattr(value, field.name)) for field in fields(value))]
    if isinstance(value, list | tuple):
        return [type(value), *map(bits, value)]
    return value


def stored(**records):
    journal = Journal(Path("run"), "inputs", resume=False)
    for key, record in records.items():
        journal.put(key, type(record), record)
    return Path("run", CHECKPOINT)


def resumed():
    return Journal(Path("run"), "inputs", resume=True)


@pytest.mark.parametrize(
    "record",
    [
        RESULT,
        SizingResult(status=SizingStatus.SOLVER_FAILED, design=Design(6), taps=Taps.LIVE, failure="a\n→ b"),
        Found(finalists=[RESULT], history=[(5, Score(np.inf, 1e30))], lower_bound=np.inf, method=("a",)),
        Evaluated(AWKWARD, AWKWARD[::-1], np.zeros((6, 0))),
    ],
    ids=["sized", "failed", "found", "scores"],
)
def test_a_record_comes_back_to_the_bit(record):
    stored(key=record)
    assert bits(resumed().get("key", type(record))) == bits(record)


@pytest.mark.parametrize(
    ("old", "new"),
    [('"first look"', '"last look"'), ('"<f8"', '"|O"'), ('"shape":[6]', '"shape":[7]'), ('"base64":"', '"base64":"A')],
    ids=["status", "dtype", "shape", "bytes"],
)
def test_a_damaged_record_is_computed_again_and_the_next_is_kept(old, new, caplog):
    path = stored(damaged=RESULT, whole=RESULT)
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))
    journal = resumed()
    assert journal.get("damaged", SizingResult) is None
    assert "damaged" in caplog.text
    assert bits(journal.get("whole", SizingResult)) == bits(RESULT)
    journal.put("damaged", SizingResult, RESULT)
    assert bits(resumed().get("damaged", SizingResult)) == bits(RESULT)


def test_a_record_of_another_type_is_not_taken():
    stored(key=RESULT)
    assert resumed().get("key", Evaluated) is None


@pytest.mark.parametrize("lost_bytes", [1, 40])
def test_a_line_that_was_cut_short_is_dropped_and_the_file_goes_on(lost_bytes):
    path = stored(first=RESULT, cut=RESULT)
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    resumed().put("later", SizingResult, RESULT)
    journal = resumed()
    assert [key for key in ("first", "cut", "later") if journal.get(key, SizingResult)] == ["first", "later"]


def test_the_checkpoint_of_other_inputs_is_refused():
    stored(key=RESULT)
    with pytest.raises(InputError, match="another scenario"):
        Journal(Path("run"), "other inputs", resume=True)


def test_the_digest_sees_the_last_bit_of_a_value_in_the_middle_of_a_year():
    p_kw = np.ones(8760)
    other_kw = p_kw.copy()
    other_kw[4000] = np.nextafter(1, 2)
    year = design(p_kw)
    assert digest(year) == digest(design(p_kw.copy()))
    assert digest(year) != digest(year.with_batteries(design(other_kw).batteries))
    assert digest(year) != digest(replace(year, curtailed_kw=design(other_kw).curtailed_kw))


def test_a_design_that_is_read_back_has_the_same_digest():
    computed = RESULT.design.with_batteries([RESULT.batteries[0].scaled(np.float64(1 / 3))])
    stored(key=computed)
    assert digest(resumed().get("key", Design)) == digest(computed)
