"""The code has the constraints of the docs, by their names."""

import inspect
import re

from cosim.planning.model import battery_constraints, feeder_constraints
from support import ROOT


def test_each_constraint_in_the_docs_is_a_function_with_its_equation():
    section = (ROOT / "docs/models.md").read_text("utf-8").split("## The optimisation problem")[1].split("\n## ")[0]
    names = set(re.findall(r"^    ([a-z_]+)  +\S", section, re.MULTILINE)) - {"minimise"}
    assert {"energy", "limits"} <= names
    docstrings = {
        name: function.__doc__ or ""
        for module in (battery_constraints, feeder_constraints)
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__
    }
    assert [name for name in sorted(names) if not re.search("[=≤≥]", docstrings.get(name, ""))] == []
