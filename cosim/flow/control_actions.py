"""What regulators and capacitor controls do after a power flow, as in OpenDSS's static control mode.

Each control that wants to act queues its action behind its delay. Only the earliest actions are carried out, and the
power flow is then solved again. The clock stands still meanwhile, so the delays only set the order.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.compiled import compiled, inner_loop
from cosim.flow.control_tables import CURRENT, HIGHEST, IGNORE, KVAR, MEAN, REVERSE, TIME, VOLTAGE
from cosim_adapters.arrays import Bools, Complexes, Floats

_CLOSE = 1.0
_OPEN = -1.0
_SAME_TAP = 1e-9
"""Ratios that differ by less are the same tap."""
_RATIO_DECIMALS = 10
"""A ratio is rounded to these, so that a tap is the same number by whichever moves it was reached."""
_SHARE_OF_MOVE = 0.7
"""OpenDSS moves a tap this share of the way at a time, so that regulators in series do not overshoot."""
_MOST_HURRY = 10.0
"""OpenDSS's inverse-time rule divides a delay by at most this."""


class Queue(NamedTuple):
    """What the controls remember within a time step, as [run, control]. A time of infinity is no action."""

    tap_due_s: Floats
    reversal_due_s: Floats
    switch_due_s: Floats
    switching: Floats
    """`_CLOSE`, `_OPEN` or 0."""
    has_opened: Bools

    @classmethod
    def empty(cls, runs: int, regulators: int, capacitors: int) -> "Queue":
        """With no action, for so many runs and controls."""
        return cls(
            tap_due_s=np.full((runs, regulators), np.inf),
            reversal_due_s=np.full((runs, regulators), np.inf),
            switch_due_s=np.full((runs, capacitors), np.inf),
            switching=np.zeros((runs, capacitors)),
            has_opened=np.zeros((runs, capacitors), bool),
        )


@inner_loop
def _power_kva(probes: Complexes, span: Any) -> complex:
    total = 0j
    for probe in range(span[0], span[1]):
        total += probes[2 * probe] * np.conj(probes[2 * probe + 1])
    return total


@inner_loop
def _magnitude(probes: Complexes, span: Any, choice: float, row: int) -> float:
    """The magnitude of the span's voltages (row 0) or currents (row 1)."""
    result = abs(probes[2 * span[0] + row])
    for probe in range(span[0] + 1, span[1]):
        size = abs(probes[2 * probe + row])
        if choice == MEAN:
            result = result + size
        elif choice == HIGHEST:
            result = max(result, size)
        else:
            result = min(result, size)
    return result / (span[1] - span[0]) if choice == MEAN else result


@inner_loop
def _wanted_steps(regulator: Any, state: Floats, volts: float, local_volts: float) -> tuple[bool, float, float]:
    """Whether the regulator is out of its band, the steps that it wants to move, and its delay."""
    ratio = state[regulator.tap]
    direction = int(state[regulator.reversed])
    if direction and regulator.neutral_in_reverse:
        return True, np.rint((1 - ratio) / regulator.step), regulator.step_delay_s
    backwards = direction and regulator.on_reverse_power == REVERSE
    volts = volts / ratio if backwards else volts
    boost = regulator.volts[direction] - volts
    if local_volts > regulator.limit_volts:
        boost = regulator.limit_volts - local_volts
    elif abs(boost) <= regulator.band[direction] / 2:
        return False, 0.0, 0.0
    steps = np.rint(boost * abs(regulator.ratio_per_volt) / regulator.step)
    if backwards or regulator.ratio_per_volt < 0:
        steps = -steps
    hurry = 1.0
    if regulator.inverse_time:
        hurry = min(_MOST_HURRY, 2 * abs(regulator.volts[0] - volts) / regulator.band[0])
    return True, steps, regulator.delay_s / hurry


@inner_loop
def _wanted_switching(control: Any, state: Floats, probes: Complexes, hour: float) -> float:
    """`_CLOSE`, `_OPEN` or 0."""
    closed = state[control.steps[0] : control.steps[1]].sum()
    volts = _magnitude(probes, control.sensed, control.choice, 0)
    kva = _power_kva(probes, control.terminal)
    if closed and volts > control.override_volts[1]:
        return _OPEN
    if not closed and volts < control.override_volts[0]:
        return _CLOSE
    if control.kind == VOLTAGE:
        on = volts < control.on
        off = volts > control.off
    elif control.kind in (CURRENT, KVAR):
        value = kva.imag if control.kind == KVAR else _magnitude(probes, control.metered, control.current_choice, 1)
        on = value > control.on
        off = value < control.off
    elif control.kind == TIME and control.off > control.on:
        on = control.on <= hour < control.off
        off = not on
    elif control.kind == TIME:
        on = control.on <= hour < 24
        off = control.off <= hour < control.on
    else:
        factor = abs(kva.real) / abs(kva) if kva else 1.0
        factor = 2 - factor if kva.imag < 0 else factor  # a leading one counts from 1 to 2
        least_kvar = control.least_kvar[1] if closed else control.least_kvar[0]
        on = factor < control.on and kva.imag > least_kvar
        off = factor > control.off
    if closed and off:
        return _OPEN
    return _CLOSE if on and closed < control.steps[1] - control.steps[0] else 0.0


@inner_loop
def _queue_regulator(
    regulator: Any, index: int, queue: Queue, run: int, state: Floats, probes: Complexes, sensed: Floats
) -> float:
    """Returns the steps that it wants to move."""
    if not regulator.most_steps:
        return 0.0
    if regulator.on_reverse_power != IGNORE:
        backwards_kw = _power_kva(probes, regulator.terminal).real
        turned = (-backwards_kw if state[regulator.reversed] else backwards_kw) > regulator.reverse_kw
        queue.reversal_due_s[run, index] = regulator.reverse_delay_s if turned else np.inf
    out_of_band, steps, delay_s = _wanted_steps(regulator, state, sensed[0], sensed[1])
    limit = regulator.limits[1] if steps > 0 else regulator.limits[0]
    room = (limit - state[regulator.tap]) * np.sign(steps)
    if not out_of_band:
        queue.tap_due_s[run, index] = np.inf
    elif room > _SAME_TAP and queue.tap_due_s[run, index] == np.inf:
        queue.tap_due_s[run, index] = delay_s
    return steps


@inner_loop
def _queue_capacitor(control: Any, index: int, queue: Queue, run: int, wanted: float) -> None:
    queue.switching[run, index] = wanted
    if not wanted:
        queue.switch_due_s[run, index] = np.inf
    elif queue.switch_due_s[run, index] == np.inf:
        on_delay_s = control.on_delay_s
        if queue.has_opened[run, index]:
            on_delay_s += control.dead_time_s
        queue.switch_due_s[run, index] = on_delay_s if wanted == _CLOSE else control.off_delay_s


@inner_loop
def _move_tap(regulator: Any, state: Floats, steps: float) -> None:
    """Part of the way, and one step at least."""
    count = min(max(np.trunc(_SHARE_OF_MOVE * abs(steps * regulator.step) / regulator.step), 1.0), regulator.most_steps)
    ratio = state[regulator.tap] + np.sign(steps) * count * regulator.step
    state[regulator.tap] = np.round(min(max(ratio, regulator.limits[0]), regulator.limits[1]), _RATIO_DECIMALS)


@inner_loop
def _switch(control: Any, state: Floats, closing: bool) -> None:
    """Close the step after the last that is closed, or open that last one."""
    last = control.steps[0] - 1
    for step in range(control.steps[0], control.steps[1]):
        last = step if state[step] else last
    switched = last + 1 if closing else last
    if control.steps[0] <= switched < control.steps[1]:
        state[switched] = 1.0 if closing else 0.0


@compiled
def act(
    regulators: Any,
    capacitors: Any,
    queue: Queue,
    runs: Any,
    states: Floats,
    probes: Complexes,
    regulated: Floats,
    hours: Floats,
) -> Bools:
    """Let the controls act once. Returns, for each of `runs`, whether they have come to rest.

    Args:
        regulators: The table of that name in `ControlTables`, like `capacitors`.
        queue: The actions that wait. It is updated.
        runs: The rows of `queue` to act for. The arrays that follow have a row for each.
        states: The controls' states. They are updated.
        probes: As the kernel leaves them in `Cases`, like `regulated`.
        hours: The time of day.
    """
    at_rest = np.zeros(len(runs), np.bool_)
    steps = np.zeros(len(regulators))
    for row, run in enumerate(runs):
        state = states[row]
        earliest = np.inf
        for index in range(len(regulators)):
            steps[index] = _queue_regulator(
                regulators[index], index, queue, run, state, probes[row], regulated[row, index]
            )
            earliest = min(earliest, queue.tap_due_s[run, index], queue.reversal_due_s[run, index])
        for index in range(len(capacitors)):
            wanted = _wanted_switching(capacitors[index], state, probes[row], hours[row])
            _queue_capacitor(capacitors[index], index, queue, run, wanted)
            earliest = min(earliest, queue.switch_due_s[run, index])
        at_rest[row] = earliest == np.inf
        if at_rest[row]:
            continue
        for index in range(len(regulators)):
            if queue.tap_due_s[run, index] == earliest:
                _move_tap(regulators[index], state, steps[index])
                queue.tap_due_s[run, index] = np.inf
            if queue.reversal_due_s[run, index] == earliest:
                state[regulators[index].reversed] = 1 - state[regulators[index].reversed]
                queue.reversal_due_s[run, index] = np.inf
        for index in range(len(capacitors)):
            if queue.switch_due_s[run, index] == earliest:
                control = capacitors[index]
                _switch(control, state, queue.switching[run, index] == _CLOSE)
                has_one_step = control.steps[1] - control.steps[0] == 1
                if has_one_step and not state[control.steps[0]]:
                    queue.has_opened[run, index] = True
                queue.switch_due_s[run, index] = np.inf
    return at_rest
