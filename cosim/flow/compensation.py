"""Taps and capacitors away from their first positions, as currents beside one fixed admittance matrix.

The solution gains further unknowns. Each is a gain times a linear function of the solution, and the gain is
linear in one position, so that every case can have positions of its own without a new factorisation.

A tap that goes from a₀ to a has the gain g = 1 − a/a₀. Behind it, a conductor of the winding has the voltage V + e
and the current I − j, with e = g (V + e) and j = g I. Neither V + e nor I changes much with the tap, so the
iteration settles quickly however small the transformer's impedance is. A capacitor step has the gain 1 if it
has closed and −1 if it has opened, on the current that it draws.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.controls import Tap
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.network import Network

Row = tuple[Ints, Complexes]
"""Columns, and their coefficients."""
_SETTLING_ROUNDS = 60
"""Of the fixed point in `completed`. It gives only a first guess, so it is not tested for convergence."""


class Compensation:
    """Columns are the nodes, and then the further unknowns, in volts and amperes."""

    def __init__(self, network: Network) -> None:
        self._network = network
        controls = network.controls
        self.elements = {element.name: element for element in network.grid.elements}
        self._added: dict[str, dict[int, Complexes]] = {}
        self._rows: dict[int, Row] = {}
        self._scales = network.base_volts.tolist()
        self.positions: list[int] = []
        """For each further unknown, the position that its gain follows."""
        for name in dict.fromkeys(tap.element for tap in controls.taps):
            taps = {position: tap for position, tap in enumerate(controls.taps) if tap.element == name}
            self._add_taps(self.elements[name], taps)
        for position, step in enumerate(controls.capacitor_steps, len(controls.taps)):
            element = self.elements[step.element]
            for conductor in np.flatnonzero(element.nodes != GROUND).tolist():
                self._rows[self._add_current(element, conductor, position)] = element.nodes, step.yprim[conductor]
        self.scale = np.array(self._scales)
        """The volts or amperes in a unit of each column."""
        slopes = [-1 / tap.ratio for tap in controls.taps] + [1.0] * len(controls.capacitor_steps)
        self.gains = np.column_stack([controls.initial, slopes])[self.positions]
        """For each further unknown: the position at which its gain is 0, and the gain's slope."""
        size = network.grid.size
        rows = self.matrix([self._rows[column] for column in range(size, len(self.scale))])
        self.functions = sparse.diags_array(1 / self.scale[size:]) @ rows

    def _add(self, element: Element, position: int, scale: float, currents: Complexes) -> int:
        """A further unknown, which adds `currents` to the element's conductors. Returns its column."""
        self._scales.append(scale)
        self.positions.append(position)
        self._added.setdefault(element.name, {})[len(self._scales) - 1] = currents
        return len(self._scales) - 1

    def _add_current(self, element: Element, conductor: int, position: int) -> int:
        amps = 1000 / self._network.base_volts[element.nodes[conductor]]
        return self._add(element, position, amps, np.eye(len(element.nodes), dtype=np.complex128)[conductor])

    def _add_taps(self, element: Element, taps: dict[int, Tap]) -> None:
        """The unknowns e and j for each tapped conductor. `taps` are by their positions."""
        nodes = element.nodes
        scaled = element.yprim.copy()
        for tap in taps.values():
            scaled[np.ix_(tap.conductors, tap.conductors)] -= tap.unscaled
        tapped = {c: position for position, tap in taps.items() for c in tap.conductors if nodes[c] != GROUND}
        bases = self._network.base_volts
        shifts = [self._add(element, position, bases[nodes[c]], scaled[:, c]) for c, position in tapped.items()]
        for shift, (conductor, position) in zip(shifts, tapped.items(), strict=True):
            self._rows[shift] = np.array([nodes[conductor], shift]), np.ones(2, np.complex128)
            current = self._add_current(element, conductor, position)
            coefficients = np.array([*scaled[conductor], *scaled[conductor, list(tapped)], 1])
            self._rows[current] = np.array([*nodes, *shifts, current]), coefficients

    def current(self, element: Element, conductor: int) -> Row:
        """Into a conductor of an element, at whatever positions."""
        added = self._added.get(element.name)
        if not added:
            return element.nodes, element.yprim[conductor]
        more = [currents[conductor] for currents in added.values()]
        return np.array([*element.nodes, *added]), np.array([*element.yprim[conductor], *more])

    def drawn(self, shunts_only: bool = False) -> Any:
        """[node, column]: the current that the further unknowns draw, in the kernel's units."""
        entries = list(self._entries(shunts_only))
        nodes = np.array([node for node, _, _ in entries], int)
        columns = np.array([column for _, column, _ in entries], int)
        amps = np.array([current for _, _, current in entries], complex)
        values = amps * self._network.base_volts[nodes] / 1000 * self.scale[columns]
        return sparse.csr_array((values, (nodes, columns)), (self._network.grid.size, len(self.scale)))

    def _entries(self, shunts_only: bool) -> Iterator[tuple[int, int, complex]]:
        for name, added in self._added.items():
            element = self.elements[name]
            if shunts_only and not element.shunt:
                continue
            for column, currents in added.items():
                for node, amps in zip(element.nodes, currents, strict=True):
                    if node != GROUND:
                        yield node, column, amps

    def matrix(self, rows: Sequence[Row]) -> Any:
        """The rows without ground, over columns in per unit."""
        columns = np.concatenate([np.zeros(0, int), *(row[0] for row in rows)])
        values = np.concatenate([np.zeros(0, np.complex128), *(row[1] for row in rows)])
        index = np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows])
        live = columns != GROUND
        entries = (values * self.scale[columns])[live], (index[live], columns[live])
        return sparse.csr_array(entries, (len(rows), len(self.scale)))

    def completed(self, voltages_pu: Complexes, positions: Floats) -> Complexes:
        """[case, node] voltages, followed by the further unknowns that go with them at these positions."""
        size = self._network.grid.size
        gains = ((positions[:, self.positions] - self.gains[:, 0]) * self.gains[:, 1]).T
        known = self.functions[:, :size] @ voltages_pu.T
        among = self.functions[:, size:]
        further = np.zeros_like(known)
        for _ in range(_SETTLING_ROUNDS):
            further = gains * (known + among @ further)
        return np.hstack([voltages_pu, further.T])
