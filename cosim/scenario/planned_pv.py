"""A case with the plants of `[[plan.pv]]` in it."""

from collections.abc import Sequence
from dataclasses import replace

from cosim.scenario.case import Case
from cosim.scenario.schema.scenario import Solar


def with_plants(case: Case, sizes_kw: Sequence[float]) -> Case:
    """With a size for each of `Scenario.open_pv`. The plants may be curtailed for the worth of their energy alone."""
    assert case.untouched is not None
    plants = [
        Solar(name=name, bus=plant.bus, phases=plant.phases, kw=kw, profile=plant.profile, curtailment_per_kwh=0.0)
        for (name, plant), kw in zip(case.scenario.open_pv.items(), sizes_kw, strict=True)
        if kw
    ]
    scenario = case.scenario.model_copy(update={"pv": [*case.scenario.pv, *plants]})
    return case.rebuilt(scenario, case.untouched)


def for_sizing(case: Case) -> Case:
    """With each plant at its largest, and wholly curtailed. What a plan lets it feed in then says how large it is."""
    plants = tuple(case.scenario.open_pv.values())
    largest = with_plants(case, [plant.kw[1] for plant in plants])
    return replace(largest, unsized_pv=plants).with_curtailment(None)
