"""Points of a front whose replays fail."""

import pytest

import cosim
from cosim_adapters.errors import CosimError
from parts import fail_replays

SMALL = {"plan": {"population": 6, "iterations": 2, "buses": ["6", "30"]}}


def test_they_are_left_off_and_counted_in_a_warning(monkeypatch):
    failed = fail_replays(monkeypatch, lambda design: design.buses == ["6"])
    run = cosim.pareto("pompern2023-33", objectives="cost,loss_kwh", changes=SMALL)
    assert "6" not in run.tables["front"]["buses"].tolist()
    (warning,) = [warning for warning in run["warnings"] if "left off the front" in warning]
    assert warning.startswith(f"{len(failed)} of ")
    assert warning.endswith("No solution at noon.")


def test_if_all_fail_the_error_gives_the_reason(monkeypatch):
    fail_replays(monkeypatch, lambda design: True)
    with pytest.raises(CosimError, match="No solution at noon"):
        cosim.pareto("pompern2023-33", objectives="cost,loss_kwh", changes=SMALL)
