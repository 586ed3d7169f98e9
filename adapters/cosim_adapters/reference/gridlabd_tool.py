"""GridLAB-D, in a process of its own that is reached through pipes."""

from collections import defaultdict
from contextlib import redirect_stderr, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import gridlabd
import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import Positions
from cosim_adapters.network import Network
from cosim_adapters.opendss.context import scratch_folder
from cosim_adapters.opendss.nameplates import Nameplates, UnrepresentableError
from cosim_adapters.reference.glm import MOST_TAPS, TAP_STEP, number
from cosim_adapters.reference.gridlabd_circuit import build_circuit
from cosim_adapters.reference.solver import NodeSolution


class Model:
    """A `Solver`. Each power flow is one second of GridLAB-D's clock."""

    def __init__(self, network: Network, plates: Nameplates, load_va: float) -> None:
        self._size = network.grid.size
        self._source_nodes = list(plates.source_nodes)
        self._circuit = build_circuit(network, plates, load_va)
        self.shunts = self._circuit.shunts
        self._gld: Any = None
        self._given_kva = np.zeros(self._size, np.complex128)
        self._readings: dict[tuple[str, str], list[tuple[int, str, int]]] = defaultdict(list)
        """By class and phase: our node, its bus and its sign."""
        for node, (bus, phase, sign) in self._circuit.places.items():
            self._readings[bus.kind, phase].append((node, bus.name, sign))

    def _start(self) -> None:
        self._given_kva = np.zeros(self._size, np.complex128)
        with scratch_folder() as folder:
            path = Path(folder, "feeder.glm")
            path.write_text(self._circuit.glm.text(), encoding="ascii")
            self._gld = gridlabd.GridLabD()
            has_started = not self._gld.load(str(path)) and not self._gld.set_time_step(1) and self._step()
        if not has_started:
            raise UnrepresentableError(f"this feeder without its loads ({self._first_error()})")

    def _first_error(self) -> str:
        try:
            errors = [each["message"] for each in self._gld.get_messages() if each["type"] in ("ERROR", "FATAL")]
        except RuntimeError:
            errors = []
        return errors[0] if errors else "its process ended"

    def _step(self) -> bool:
        try:
            with redirect_stderr(StringIO()):  # its own account of a power flow that fails
                return not self._gld.step()[0]
        except RuntimeError:
            return False

    def solve(self, drawn_kva: Complexes, positions: Positions) -> NodeSolution | None:
        """See `Solver.solve`."""
        if self._gld is None:
            self._start()
        self._set_taps(positions)
        for node in np.flatnonzero(drawn_kva != self._given_kva).tolist():
            if node not in self._circuit.places:  # it is dead
                continue
            bus, phase, _ = self._circuit.places[node]
            self._gld.set_property(bus.name, f"constant_power_{phase}", number(1000 * drawn_kva[node]))
        self._given_kva = drawn_kva
        volts = self._volts() if self._step() else None
        if volts is None or not np.isfinite(volts).all():
            self.close()  # it does not go on after a failure
            return None
        at_head = volts[self._source_nodes]
        amps = np.linalg.solve(self._circuit.source_ohms, self._circuit.source_volts - at_head)
        return NodeSolution(volts, complex(at_head @ amps.conj()) / 1000)

    def _set_taps(self, positions: Positions) -> None:
        for tap in self._circuit.taps:
            ratio = tap.factor * (1.0 if tap.position is None else positions[tap.position]) ** tap.exponent
            steps = round((ratio - 1) / TAP_STEP)
            if abs(steps) > MOST_TAPS:
                raise UnrepresentableError(f"a regulator's ratio of {ratio:.3g}")
            self._gld.set_property(tap.regulator, f"tap_{tap.phase}", str(steps))

    def _volts(self) -> Complexes:
        volts = np.zeros(self._size, np.complex128)
        for (kind, phase), nodes in self._readings.items():
            texts = self._gld.get_properties_by_class(kind, f"voltage_{phase}", typed=False)
            for node, bus, sign in nodes:
                volts[node] = sign * complex(texts[bus].split()[0].replace("i", "j", 1))
        return volts

    def close(self) -> None:
        process = getattr(self._gld, "_process", None)  # its own ways to stop leave the pipes open
        self._gld = None
        if process:
            with suppress(OSError), process:
                process.kill()
