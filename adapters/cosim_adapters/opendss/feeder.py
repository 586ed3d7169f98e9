"""Step a feeder through time in OpenDSS, with its regulators and capacitors live."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import Commands, Positions
from cosim_adapters.grid import GROUND, Element, ammeters_of
from cosim_adapters.history import MAX_STEPS_KEPT, MAX_VOLTAGES_KEPT, History
from cosim_adapters.network import Load, Port
from cosim_adapters.opendss import context
from cosim_adapters.opendss.controls import Controls
from cosim_adapters.opendss.extract import as_complex
from cosim_adapters.opendss.inverters import LiveInverters
from cosim_adapters.opendss.model import NO_GROWTH, FeederModel, new_load, part_names, run_script
from cosim_adapters.opendss.ratings import ammeter_reader, reported_conductors
from cosim_adapters.opendss.script import quoted
from cosim_adapters.opendss.stand_ins import StepShapes
from cosim_adapters.opendss.switches import PROTECTION, Move, Switches, SwitchStates, disabled
from cosim_adapters.opendss.timing import CONTROLS_OFF, STATIC, TIMED, set_clock
from cosim_adapters.readings import Reading
from cosim_adapters.results import Demand

_NO_STEP = -1
_VARIABLE_LOAD = 0
"""OpenDSS's status of a load that follows its shape."""
_DELIVERED_WITHIN_SHARE = 1e-3
"""Of the power that is set at a port. A converged power flow is closer, and a collapsed one much further off."""
_DELIVERED_WITHIN_KVA = 1e-3
"""The same for a power near 0."""


def import_and_loss_kva(dss: Any) -> tuple[complex, complex]:
    """Of the last solve. OpenDSS gives the first as the power into the sources, and the second in VA."""
    import_kva = -complex(*dss.Circuit.TotalPower().tolist())
    loss_kva = complex(*dss.Circuit.Losses().tolist()) / 1000
    return import_kva, loss_kva


class FeederState(NamedTuple):
    """What a circuit carries from one step to the next."""

    positions: Positions
    switched: SwitchStates
    storage_socs: tuple[float, ...]


class Feeder:
    """One live circuit. Call `solve` for a step, as often as needed, and then `finish_step`."""

    def __init__(self, model: FeederModel, demand: Demand) -> None:
        self.model = replace(model, timing=model.timing.in_steps_of(demand.step_hours))
        self.network = model.network
        self.demand = demand
        self._dss = context.borrow(self)
        self._stride = 1 + max(
            demand.steps * self.network.grid.size // MAX_VOLTAGES_KEPT, demand.steps // MAX_STEPS_KEPT
        )
        self._compile()

    def _compile(self) -> None:
        dss = self._dss
        dss.Text.Command("clear")
        run_script(dss, self.model.replay.script)
        dss.YMatrix.SolutionInitialized(False)
        dss.Text.Command(f"new growthshape.{NO_GROWTH} npts=1 year=(1) mult=(1)")
        self.solved = context.Solved()
        self._controls = Controls(dss, self.network.controls)
        self.positions = self.network.controls.initial
        self._switches = Switches(dss)
        self._switched = self._first_switched = self._switches.read()
        self._held_back: list[Move] = []
        for command in self.model.edits:
            dss.Text.Command(command)
        if self.demand.end_hours is not None:
            self._follow_demand()
        else:  # timed controls would never act within one solve
            dss.Solution.ControlMode(min(self.model.timing.control_mode, STATIC))
        self._inverters = LiveInverters(dss, self.network, self.demand) if self.network.inverters else None
        self._parts: dict[Port, list[int]] = {}
        self._powers: dict[Port, complex] = {}
        self._open: frozenset[str] = frozenset()
        self._dead: frozenset[str] = frozenset()
        self._step = _NO_STEP
        self._pv_commanded = False
        self._ammeters: Callable[[], Complexes] | None = None

    @property
    def dss(self) -> Any:
        return self._dss

    def _follow_demand(self) -> None:
        """Give each row of the demand a one-point shape, whose value `solve` sets for the step.

        The circuit keeps its year and its load multiplier, by which its generators may be dispatched.
        """
        dss = self._dss
        network = self.network
        timing = self.model.timing
        if not timing.load_multiplier:
            dss.Solution.LoadMult(1.0)
        load_multiplier = dss.Solution.LoadMult()
        load_shapes = {row: f"cosim_{row}" for row in np.unique(self.demand.load_rows).tolist()}
        unit_shapes = {index: f"cosim_unit_{index}" for index, unit in enumerate(network.generators) if unit.shape}
        rows = {name: (row, load_multiplier) for row, name in load_shapes.items()}
        rows |= {name: (int(self.demand.generator_rows[index]), 1.0) for index, name in unit_shapes.items()}
        self._shapes = StepShapes(dss, self.demand, rows)
        self._shape_loads(load_shapes)
        self._shape_generators(unit_shapes)
        shaped = {load.name for load in network.loads} | {network.generators[index].name for index in unit_shapes}
        timing.enter(dss, network.controls, except_for=shaped)
        # With the loads at their nameplates, from which OpenDSS converges best.
        dss.Solution.BuildYMatrix(context.WHOLE_MATRIX, False)

    def _shape_loads(self, shape_of_row: Mapping[int, str]) -> None:
        loads = self._dss.Loads
        grows = bool(self._dss.Solution.Year())
        known = set(loads.AllNames())
        set_shape = getattr(loads, self.model.timing.mode.capitalize())
        for load, row in zip(self.network.loads, self.demand.load_rows.tolist(), strict=True):
            name = load.name.removeprefix("load.")
            parts = [name] if name in known else part_names(load)
            for part in parts:
                loads.Name(part)
                loads.Status(_VARIABLE_LOAD)
                set_shape(shape_of_row[row])
                if grows:
                    loads.Growth(NO_GROWTH)

    def _shape_generators(self, shape_of_unit: Mapping[int, str]) -> None:
        dss = self._dss
        for index, name in shape_of_unit.items():
            unit = self.network.generators[index]
            dss.Text.Command(f"edit {quoted(unit.name)} {self.model.timing.mode}={name}")
            dss.LoadShape.Name(name)
            dss.LoadShape.UseActual(self.model.shapes[unit.shape].actual)

    def reset(self) -> None:
        """Go back to before the first step, so that no run depends on the one before it."""
        has_memory = any(unit.name.startswith("storage.") for unit in self.network.generators)
        reverses = any(regulator.on_reverse_power != "ignore" for regulator in self.network.controls.regulators)
        if (
            has_memory
            or reverses
            or self._is_timed
            or self.network.unsupported
            or self._switched != self._first_switched
        ):
            self._compile()
        else:
            self._step = _NO_STEP
            self.positions = self.network.controls.initial
            self._controls.write(self.positions)

    @property
    def _is_timed(self) -> bool:
        return self.model.timing.control_mode >= TIMED and self.demand.end_hours is not None

    def take_back(self, controls_too: bool) -> None:
        """Undo what the solves of this step did to fuses and switches, and perhaps to taps and capacitors.

        Timed controls keep their moves, which had fallen due whatever the step brought.
        """
        if self.has_switched:
            self._switches.write(self._switched_before)
            self._dss.YMatrix.SolutionInitialized(False)
            self._switched = self._switched_before
        else:
            self._held_back = []
        if controls_too and not self._is_timed:
            self._controls.write(self._positions_before)

    def solve_unprotected(self, step: int) -> context.Solved:
        """Solve the step again with its fuses, reclosers and relays as they were before it, and held so."""
        self._held_back = self._switches.moves(self._switched_before, self._switched)
        self.take_back(controls_too=True)
        with disabled(self._dss, *PROTECTION):
            return self.solve(step)

    @property
    def has_switched(self) -> bool:
        """Whether a fuse, recloser, relay or switch control has acted in this step."""
        return self._switched != self._switched_before

    def state(self) -> FeederState:
        """The state that the last solve left."""
        return FeederState(self.positions, self._switched, tuple(units.puSOC() for units in self._storage_units()))

    def restore(self, state: FeederState) -> None:
        """Take another circuit's state. Its controls' timers are not part of that, so timed controls stand still."""
        self._controls.write(state.positions)
        if state.switched != self._switched:
            self._switches.write(state.switched)
            self._dss.YMatrix.SolutionInitialized(False)
        for units, soc in zip(self._storage_units(), state.storage_socs, strict=True):
            units.puSOC(soc)
        if self._is_timed:
            self._dss.Solution.ControlMode(CONTROLS_OFF)
        self.positions = state.positions
        self._switched = state.switched
        self._step = _NO_STEP

    def _storage_units(self) -> Iterator[Any]:
        """Make each of the feeder's own storage units the active one in turn."""
        for unit in self.network.generators:
            if unit.name.startswith("storage."):
                self._dss.Storages.Name(unit.name.removeprefix("storage."))
                yield self._dss.Storages

    def command(self, commands: Commands | None) -> None:
        """Set taps, capacitors and PV inverters for the solves that follow. None leaves all to their own controls."""
        self._controls.hold(None if commands is None else commands.positions)
        self._pv_commanded = commands is not None and not np.isnan([commands.pv_kw, commands.pv_kvar]).all()
        if self._inverters:
            self._inverters.commands = commands if self._pv_commanded else None

    def pv_kva(self) -> Complexes:
        """What each of `Network.inverters` feeds in."""
        return self._inverters.output_kva if self._inverters else np.zeros(0, np.complex128)

    def inject(self, powers_kva: Mapping[Port, complex]) -> None:
        """Feed constant power in at these ports, and at no others. A port on an island gets none."""
        loads = self._dss.Loads
        powers = {port: 0j if port.bus in self._dead else kva for port, kva in powers_kva.items()}
        if powers.keys() != self._powers.keys():
            self._connect(powers)
        for port, kva in powers.items():
            if kva != self._powers.get(port):
                share = -kva / len(port.pairs)
                for index in self._parts[port]:
                    loads.Idx(index)
                    loads.kW(share.real)
                    loads.kvar(share.imag)
        self._powers = powers

    def _connect(self, ports: Collection[Port]) -> None:
        """A port is a load with negative power. Those not in use are disabled, since each costs time."""
        dss = self._dss
        for port in ports:
            if port not in self._parts:
                load = Load(f"load.cosim_port_{len(self._parts)}", port, kw=0.0, kvar=0.0, fixed=True)
                self._parts[port] = []
                for command in new_load(load, self.network.grid):
                    dss.Text.Command(command)
                    self._parts[port].append(dss.Loads.Count())
        for port in self._powers.keys() ^ set(ports):
            for index in self._parts[port]:
                dss.Loads.Idx(index)
                dss.CktElement.Enabled(port in ports)

    def open_lines(self, lines: frozenset[str], islands: Sequence[frozenset[str]]) -> None:
        """Open these lines, and close those opened before. On the `islands`, generators stop."""
        if lines == self._open:
            return
        dss = self._dss
        dead = frozenset().union(*islands)
        for name in lines ^ self._open:
            dss.Circuit.SetActiveElement(name)
            for terminal in (1, 2):
                if name in lines:
                    dss.CktElement.Open(terminal, 0)
                else:
                    dss.CktElement.Close(terminal, 0)
        for unit in self.network.generators:
            if unit.port.bus in dead ^ self._dead:
                dss.Circuit.SetActiveElement(unit.name)
                dss.CktElement.Enabled(unit.port.bus not in dead)
        self._open = lines
        self._dead = dead
        self._switched = self._switches.read()
        dss.YMatrix.SolutionInitialized(False)

    def solve(self, step: int, curtailed_kw: Floats | None = None) -> context.Solved:
        """Solve a step. `curtailed_kw` [inverter, step] takes the place of the demand's."""
        dss = self._dss
        inverters = self._inverters
        if step != self._step:
            self._begin_step(step)
        if self.solved.failure:  # do not start from the wreck of the last solve
            dss.YMatrix.SolutionInitialized(False)
        if inverters:
            schedule = self.demand.curtailed_kw if curtailed_kw is None else curtailed_kw
            inverters.begin(step, np.zeros(1) if schedule is None else schedule[:, step], self._dead)
        power_flow = inverters.settle if inverters and inverters.follows_voltage else None
        self.solved = context.solve(dss, power_flow)
        self.positions = self._controls.read()
        if self._switched and dss.Solution.ControlIterations() > 1:
            self._switched = self._switches.read()
        return self.solved

    def _begin_step(self, step: int) -> None:
        self._positions_before = self.positions
        self._switched_before = self._switched
        self._held_back = []
        if self.demand.end_hours is not None:
            self._shapes.set_step(step)
            set_clock(self._dss, self.demand.end_hours[step])
            if self.model.timing.dispatches:
                self._renew_signals()
        self._step = step

    def reread_demand(self) -> None:
        """For a caller that has changed the demand's values of the step that is being solved."""
        self._shapes.set_step(self._step)

    def _renew_signals(self) -> None:
        """Make OpenDSS look up the price and the load level. Only its own time step does, so take one of no length."""
        solution = self._dss.Solution
        timing = self.model.timing
        solution.ControlMode(CONTROLS_OFF)
        solution.StepSize(0)
        context.solve(self._dss, native=True)
        solution.StepSize(timing.step_s)
        solution.ControlMode(timing.control_mode)

    def finish_step(self) -> None:
        """Let the feeder's own storage and inverter controls move on."""
        if self.network.generators:
            self._dss.Solution.Cleanup()

    def volts(self) -> Complexes:
        """Of every node, after the last solve."""
        return as_complex(self._dss.Circuit.YNodeVArray())

    def read(self, loading: bool) -> Reading:
        """The figures of the last solve. With `loading` they include the currents, which take longer."""
        currents_pct = None
        if loading:
            self._ammeters = self._ammeters or ammeter_reader(self._dss, self.network.grid.ammeters)
            currents_pct = self._ammeters()
        import_kva, loss_kva = import_and_loss_kva(self._dss)
        return Reading(
            converged=self.solved.failure is None,
            import_kva=import_kva,
            loss_kva=loss_kva,
            volts=self.volts(),
            currents_pct=currents_pct,
            dead=self._dead,
            positions=self.positions,
            curtailed_kw=self._inverters.lost_kw if self._inverters else None,
        )

    def shortfall(self) -> str | None:
        """Read back what the ports fed in. OpenDSS silently delivers less if the voltage collapses."""
        for port, asked in self._powers.items():
            if not asked:
                continue
            delivered = 0j
            for index in self._parts[port]:
                self._dss.Loads.Idx(index)
                delivered -= self._active_kva()
            if abs(delivered - asked) > _DELIVERED_WITHIN_SHARE * abs(asked) + _DELIVERED_WITHIN_KVA:
                return f"bus {port.bus} took {delivered.real:.6g} kW of the {asked.real:.6g} kW set for it"
        return None

    def bus_kva(self, bus: str) -> complex:
        """What the loads, generators and sources at a bus draw from it."""
        self._dss.Circuit.SetActiveBus(bus)
        total = 0j
        for name in self._dss.Bus.AllPCEatBus():
            if "." in name and not name.lower().startswith(("capacitor.", "reactor.")):
                self._dss.Circuit.SetActiveElement(name)
                if self._dss.CktElement.Enabled():
                    total += self._active_kva()
        return total

    def import_kva(self) -> Complexes:
        """The import in all, and on phases a, b and c."""
        return -sum((self.branch_flow(source)[0] for source in self.network.grid.sources), np.zeros(4, np.complex128))

    def branch_flow(self, branch: Element) -> tuple[Complexes, float, float]:
        """The kVA into a branch's first terminal, its largest phase current there, and its loading in percent.

        The kVA are in all, and on phases a, b and c.
        """
        self._dss.Circuit.SetActiveElement(branch.name)
        nodes = branch.nodes[: len(branch.nodes) // len(branch.buses)]
        powers = as_complex(self._dss.CktElement.Powers())[: len(nodes)]
        kva = np.zeros(4, np.complex128)
        for node, power in zip(nodes.tolist(), powers.tolist(), strict=True):
            kva[0] += power
            if node != GROUND and (phase := self.network.grid.node_number[node]) <= 3:
                kva[phase] += power
        amps = as_complex(self._dss.CktElement.Currents()).tolist()
        loading_pct = 0.0
        if branch.rated_amps > 0:
            for ammeter in ammeters_of(branch):
                current = sum(amps[conductor] for conductor in reported_conductors(ammeter))
                loading_pct = max(loading_pct, 100 * abs(current) / ammeter.amps)
        return kva, max(map(abs, amps[: branch.phases])), loading_pct

    def branch_meter(self, branches: Sequence[Element]) -> Callable[[], Floats]:
        """A function that reads [branch, (kW, kvar, loading in %)] in two calls. Powers are at the first terminal."""
        elements = self._dss.PDElements
        place = {name.lower(): index for index, name in enumerate(elements.AllNames())}
        chosen = np.array([place[branch.name] for branch in branches], dtype=np.int64)
        conductors = np.asarray(elements.AllNumConductors())
        sizes = conductors * elements.AllNumTerminals()
        first = (np.cumsum(sizes) - sizes)[chosen]
        edges = np.column_stack([first, first + conductors[chosen]]).ravel()
        ammeters = [ammeters_of(branch) if branch.rated_amps > 0 else [] for branch in branches]
        branch_of_ammeter = np.repeat(np.arange(len(branches)), [len(own) for own in ammeters])
        read_ammeters = ammeter_reader(self._dss, [ammeter for own in ammeters for ammeter in own])

        def read() -> Floats:
            kva = np.add.reduceat(as_complex(elements.AllPowers()), edges)[::2]
            loading_pct = np.full(len(branches), np.nan)
            np.fmax.at(loading_pct, branch_of_ammeter, np.abs(read_ammeters()))
            return np.column_stack([kva.real, kva.imag, loading_pct])

        return read

    def _active_kva(self) -> complex:
        return complex(*self._dss.CktElement.TotalPowers().tolist()[:2])

    def record(self, history: History) -> None:
        """Add the last solve to `history`."""
        powers = []
        for unit in self.network.generators:
            self._dss.Circuit.SetActiveElement(unit.name)
            powers.append(0j if unit.port.bus in self._dead else -self._active_kva())
        if self._step % self._stride == 0:
            history.voltages_pu[self._step] = self.volts() / self.network.base_volts
        if not self.solved.settled:
            history.unsettled.append(self._step)
        if self._pv_commanded:
            history.pv_commanded.add(self._step)
        unmoved = history.positions and history.positions[-1] == self.positions  # then one tuple serves both steps
        history.positions.append(history.positions[-1] if unmoved else self.positions)
        self._record_switchings(history)
        for port, kva in self._powers.items():
            if port not in history.injected_kva:
                history.injected_kva[port] = np.zeros(self.demand.steps, np.complex128)
            history.injected_kva[port][self._step] = kva
        history.generated_kva.extend(powers)
        if self._inverters:
            history.withheld_kva.extend(self._inverters.withheld_kva.tolist())

    def _record_switchings(self, history: History) -> None:
        moves = self._switches.moves(self._switched_before, self._switched)
        for move in (*moves, *self._held_back):
            if move.is_trip:
                history.trips.setdefault(move.control, self._step)
        for move in moves:
            history.switchings.setdefault(str(move), self._step)
        for move in self._held_back:
            history.switchings.setdefault(f"{move}, which left no solution and was undone,", self._step)
