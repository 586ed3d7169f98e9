"""What each option changes in the feeder, and the table of all that were on offer."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from cosim.assessment.money.reinforcements import Built
from cosim.planning.wires.candidates import check_prices
from cosim.planning.wires.networks import Networks
from cosim.planning.wires.offer import Offer, Wires
from cosim.runs.wires import ReinforcementResult
from cosim.scenario.case import Case
from cosim.scenario.reinforcing import reinforced
from cosim.scenario.years import Project
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.grid import Element
from cosim_adapters.network import Network
from cosim_adapters.opendss.upgrades import Equipment

_NOTICEABLE_LOAD = 1e-4
"""Of the feeder's energy."""


def check_wires(case: Case) -> list[str]:
    """For `cosim check`: `check_options`, and likewise for each price that does not fit the feeder."""
    offer = Offer(case.scenario.reinforcement)
    warnings = _check_each(offer, lambda wires: reinforced(case, offer.of(wires)))
    if case.scenario.price_list and case.untouched:
        check_prices(Equipment(case.untouched), case.scenario.price_list, case.label)
    return warnings


def check_options(networks: Networks) -> list[str]:
    """Compile each option. Raises an InputError with all that are wrong, and returns warnings about the others."""

    def with_sites(wires: Wires) -> Case:
        networks[wires].ports  # noqa: B018
        return networks[wires].case

    return _check_each(networks.offer, with_sites)


def _check_each(offer: Offer, case_with: Callable[[Wires], Case]) -> list[str]:
    problems: list[str] = []
    warnings = []
    added = {}
    for number, option in enumerate(offer.options):
        try:
            before, after = case_with(offer.needs[number]), case_with(offer.needs[number] | {number})
        except InputError as error:
            problems += error.problems
            continue
        warnings += [f'Reinforcement "{option.name}" {doubt}' for doubt in _doubts(before, after)]
        added[number] = _element_names(after) - _element_names(before)
    for first, second in combinations(added, 2):
        if (clash := added[first] & added[second]) and first in offer.ready_for(frozenset([first]), second):
            warnings.append(
                f'Reinforcements "{offer.options[first].name}" and "{offer.options[second].name}" both add '
                f"{min(clash).capitalize()}, so only one can be built. Give it two names, or use excludes."
            )
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return warnings


def _element_names(case: Case) -> set[str]:
    return {element.name for element in case.network.grid.elements}


def _doubts(before: Case, after: Case) -> Iterator[str]:
    old_kwh, new_kwh = (case.total_kw("load_kw") @ case.timeline.annual_hours for case in (before, after))
    if abs(new_kwh - old_kwh) > _NOTICEABLE_LOAD * abs(old_kwh):
        yield (
            f"changes the feeder's load by {new_kwh - old_kwh:+,.0f} kWh a year, which the bill counts as the option's "
            "own. To move load across a tie, model the other feeder's source too."
        )
    new_buses = set(after.network.grid.buses) - set(before.network.grid.buses)
    if dead := sorted(bus for bus in new_buses if not after.network.bus_phases.get(bus)):
        yield f"adds bus '{dead[0]}', which nothing supplies. {suggest(dead[0], before.network.grid.buses, 4)}"
    if not changes(before.network, after.network) and _other_parts(before.network) == _other_parts(after.network):
        yield "changes no line, transformer, capacitor, load, generator or control. Check the names in its commands."


def _other_parts(network: Network) -> str:
    """As text, to compare."""
    controls = network.controls
    grid = network.grid
    parts = (controls.regulators, controls.capacitor_controls, network.generators, network.unsupported, grid.protection)
    return repr(
        (*parts, grid.source_amps[grid.source_amps != 0].round(3).tolist(), [each.yprim for each in grid.sources])
    )


def changes(old: Network, new: Network) -> dict[str, list[str]]:
    """The elements and loads that are added, changed or removed, each with its buses."""
    before, after = ({element.name: element for element in network.grid.elements} for network in (old, new))
    taps = {tap.element for tap in old.controls.taps} & {tap.element for tap in new.controls.taps}
    changed = {
        name: list(dict.fromkeys(element.buses))
        for name, element in (before | after).items()
        if name not in before or name not in after or not _is_same(before[name], after[name], has_tap=name in taps)
    }
    loads_before, loads_after = (
        {
            load.name: (
                load.port.bus,
                load.kw,
                load.kvar,
                [network.grid.node_number[pair[0]] for pair in load.port.pairs],
            )
            for load in network.loads
        }
        for network in (old, new)
    )
    for name, (bus, *_) in (loads_before | loads_after).items():
        if loads_before.get(name) != loads_after.get(name):
            changed[name] = [bus]
    return changed


def _is_same(old: Element, new: Element, has_tap: bool) -> bool:
    """A tap may rest elsewhere after any change to the feeder."""
    if (old.buses, old.rated_amps, old.closed, old.yprim.shape) != (
        new.buses,
        new.rated_amps,
        new.closed,
        new.yprim.shape,
    ):
        return False
    return has_tap or bool(np.allclose(old.yprim, new.yprim, rtol=1e-9, atol=0))


def describe_built(networks: Networks, built_in: dict[int, int]) -> list[ReinforcementResult]:
    """From each option's year, by its number. The earliest come first."""
    project = Project.of(networks.case.scenario)
    results = []
    for number, year in sorted(built_in.items(), key=lambda item: (item[1], item[0])):
        option = networks.offer.options[number]
        changed = changes(networks[networks.offer.needs[number]].case.network, networks.alone(number).case.network)
        result = ReinforcementResult(
            name=option.name,
            year=year,
            price=option.price,
            years=option.years,
            annual_cost=project.rent(option),
            commands=option.commands,
            elements=[name.capitalize() for name in changed],
            buses=list(changed.values()),
        )
        results.append(result)
    return results


def as_built(offer: Offer, built_in: dict[int, int]) -> tuple[Built, ...]:
    """For the accounts."""
    return tuple(Built(offer.options[number], year) for number, year in built_in.items())


def option_table(offer: Offer, built: Sequence[ReinforcementResult]) -> pd.DataFrame:
    """`options.csv`."""
    year_of = {option.name: option.year for option in built}
    options = offer.options
    table = {
        "name": [option.name for option in options],
        "price": [option.price for option in options],
        "years": [option.years for option in options],
        "built_in_year": [year_of.get(option.name, np.nan) for option in options],
        "commands": ["\n".join(option.commands) for option in options],
    }
    return pd.DataFrame(table)
