"""Each element's own limit, as the feeder's files and the scenario state it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.resolve.feeder_limits import exempt_gauges, level_of_gauges
from cosim.scenario.schema.feeder import FeederSettings
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.network import Network

# Excesses are compared in per unit of voltage. A limit's scale converts the others.
TOLERANCE = 1e-6
"""An excess below this is rounding."""
NEGLIGIBLE = 1e-4
"""An element that is beyond its limit already is no worse for this much more: 0.1 % of a rating, or 0.01 V of 120 V."""

FIGURES = ("v_min_pu", "v_max_pu", "loading_max_pct")
LOW, HIGH, LOADING = range(3)
SIGNS = (-1, 1, 1)
SCALES = (1.0, 1.0, 1000.0)
"""Ten points of loading count as much as 0.01 pu of voltage."""


@dataclass(frozen=True, eq=False)
class Checks:
    """A check is one side of one gauge's range. The lower voltages come first, then the upper ones, then the currents.

    An element is one side of a node, or a line, transformer or protective device with all its phases
    and windings.
    """

    network: Network
    gauge: Ints
    figure: Ints
    """`LOW`, `HIGH` or `LOADING`."""
    limit: Floats
    """In pu or in percent."""
    given: Bools
    """Whether the scenario states the limit."""
    default_rating: Bools
    """Whether the element has only OpenDSS's default rating."""
    exempt: Bools
    element_starts: Ints
    """The checks of an element are consecutive."""
    weight: Floats
    """In a summed excess, each bus and each element counts with the mean of its phases."""

    def __len__(self) -> int:
        return len(self.gauge)

    @cached_property
    def sign(self) -> Floats:
        return np.array(SIGNS, float)[self.figure]

    @cached_property
    def scale(self) -> Floats:
        return np.array(SCALES)[self.figure]

    @cached_property
    def binds(self) -> Bools:
        """Whether a plan must respect it. A default rating counts only under a loading limit of the scenario's."""
        return ~self.exempt & (self.given | ~self.default_rating)

    @cached_property
    def element(self) -> Ints:
        """The number of each check's element."""
        return np.searchsorted(self.element_starts, np.arange(len(self)), side="right") - 1

    def excess(self, values: Floats) -> Floats:
        """From readings [..., check] to how far they are beyond their limits, in per unit of voltage."""
        return self.sign * (values - self.limit) / self.scale

    def worst_of_element(self, values: Floats) -> Floats:
        """For each of [..., check], the highest value among the checks of its element."""
        return np.maximum.reduceat(values, self.element_starts, axis=-1)[..., self.element]

    @cached_property
    def element_names(self) -> list[tuple[int, str]]:
        """Each element's figure and name, by which it is known in a reinforced network too."""
        return [(int(self.figure[check]), self.name(check)) for check in self.element_starts.tolist()]

    def places_among(self, other: "Checks") -> Ints:
        """For each check, that of the same element and phase in another network, or else −1."""
        places = np.full(len(self), -1)
        stops = [*other.element_starts[1:].tolist(), len(other)]
        spans = dict(zip(other.element_names, zip(other.element_starts.tolist(), stops, strict=True), strict=True))
        for check, element in enumerate(self.element.tolist()):
            if span := spans.get(self.element_names[element]):
                first, stop = span
                places[check] = min(first + check - self.element_starts[element], stop - 1)
        return places

    def name(self, check: int) -> str:
        """Such as "node 675.1" or "Transformer.t1"."""
        network = self.network
        gauge = int(self.gauge[check])
        if gauge < len(network.phase_nodes):
            return f"node {network.voltage_name(gauge)}"
        return network.grid.ammeters[gauge - len(network.phase_nodes)].name.capitalize()


def checks_of(case: Case) -> Checks:
    """The checks of a case's feeder."""
    return _checks(case.network, case.scenario.feeder.model_dump_json(exclude_unset=True))


@lru_cache(4)
def _checks(network: Network, settings_json: str) -> Checks:
    """The settings come as JSON, to be a key of the cache."""
    settings = FeederSettings.model_validate_json(settings_json)
    ammeters = network.grid.ammeters
    nodes = np.arange(len(network.phase_nodes))
    gauge = np.concatenate([nodes, nodes, len(nodes) + np.arange(len(ammeters))])
    figure = np.repeat([LOW, HIGH, LOADING], [len(nodes), len(nodes), len(ammeters)])
    is_protective = gauge >= len(nodes) + network.grid.rated_starts[-1]
    limit = np.array([*settings.voltage_limits_pu, 100.0])[figure]
    given = np.zeros(len(gauge), bool)

    def state(among: Bools, voltage_limits_pu: tuple[float, float] | None, loading_limit_pct: float | None) -> None:
        low_pu, high_pu = voltage_limits_pu or (None, None)
        for side, value in ((LOW, low_pu), (HIGH, high_pu), (LOADING, loading_limit_pct)):
            if value is not None:
                chosen = among & (figure == side) & ~is_protective
                limit[chosen] = value
                given[chosen] = True

    stated_voltages = None if settings.assumed("voltage_limits_pu") else settings.voltage_limits_pu
    state(np.ones(len(gauge), bool), stated_voltages, settings.loading_limit_pct)
    for level in settings.level:
        state(level_of_gauges(network, level)[gauge], level.voltage_limits_pu, level.loading_limit_pct)

    # An element's ammeters are consecutive, and have its name.
    names = [ammeter.name for ammeter in ammeters]
    starts = np.flatnonzero([before != name for before, name in zip(["", *names], names, strict=False)])
    phases = np.diff(np.append(starts, len(names)))
    buses = network.grid.node_bus[network.phase_nodes]
    node_weights = 1 / np.bincount(buses)[buses]
    default_rating = np.zeros(len(gauge), bool)
    default_rating[figure == LOADING] = [not ammeter.is_stated for ammeter in ammeters]
    return Checks(
        network=network,
        gauge=gauge,
        figure=figure,
        limit=limit,
        given=given,
        default_rating=default_rating,
        exempt=exempt_gauges(network, settings.exempt)[gauge],
        element_starts=np.concatenate([np.arange(2 * len(nodes)), 2 * len(nodes) + starts]),
        weight=np.concatenate([node_weights, node_weights, 1 / phases.repeat(phases)]),
    )
