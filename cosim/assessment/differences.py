"""How far one simulator's results, or measurements, are from another's."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.runs.frames import Row
from cosim.scenario.timeline import Timeline
from cosim.series.file import SeriesFile
from cosim.series.options import FileOptions
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.network import Network
from cosim_adapters.results import FlowResult
from cosim_adapters.tables.named import read_table
from cosim_adapters.tables.table import Table, key

_FIGURES = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu")
_VOLTAGE_COLUMNS = ("v_pu", "vm_pu", "voltage_pu", "voltages_pu", "voltage")
_LEAST_SHARE_OF_IMPORT = 1e-3
_LEAST_KW = 1e-3
"""A loss of next to nothing is measured against that share of the import, and against no less than this."""


@dataclass(frozen=True)
class Series:
    """By step."""

    figures: dict[str, Floats]
    voltages: dict[str, Floats]
    """Per unit, by node ("18.1") or by bus ("18", the mean of its phases)."""

    @classmethod
    def of(
        cls, flow: FlowResult, network: Network, node_voltage_pu: Complexes | None = None, all_to_earth: bool = False
    ) -> "Series":
        """The series of a power flow's first candidate.

        Its voltages are to earth. On an ungrounded bus, where only stray capacitance sets those, each is to the
        next phase, unless `all_to_earth` is set.
        """
        phasors = (flow.get("node_voltage_pu")[0] if node_voltage_pu is None else node_voltage_pu).T
        magnitudes = np.abs(phasors)
        for nodes in () if all_to_earth else ungrounded_buses(network):
            magnitudes[nodes] = np.abs(phasors[nodes] - phasors[np.roll(nodes, -1)]) / np.sqrt(3)
        voltages = {network.grid.node_names[node]: magnitudes[node] for node in network.phase_nodes}
        figures = {name: flow.get(name)[0] for name in ("import_kw", "loss_kw")}
        figures["v_min_pu"] = magnitudes[network.phase_nodes].min(axis=0)
        figures["v_max_pu"] = magnitudes[network.phase_nodes].max(axis=0)
        return cls(figures, voltages)

    def at(self, steps: list[int]) -> "Series":
        """At some of its steps."""
        return Series(
            figures={name: values[steps] for name, values in self.figures.items()},
            voltages={name: values[steps] for name, values in self.voltages.items()},
        )

    def voltage(self, name: str) -> Floats:
        """The voltage of a node, or the mean of a bus's nodes."""
        if name in self.voltages:
            return self.voltages[name]
        return np.mean([values for node, values in self.voltages.items() if node.rpartition(".")[0] == name], axis=0)


def ungrounded_buses(network: Network) -> list[list[int]]:
    """The phase nodes of each."""
    supply = network.supply
    return [
        nodes
        for nodes in network.bus_phases.values()
        if len(nodes) > 1 and not supply.grounded[supply.position[nodes[0]]]
    ]


def differences(compared: Series, reference: Series, times: Sequence[str]) -> Row:
    """Worst and RMS differences, and where the worst are, in whatever figures `compared` has.

    Percentages are of the reference's largest value. `times` are the labels of the steps.
    """
    found = _voltage_differences(compared, reference, times)
    for name in ("loss", "import"):
        if f"{name}_kw" in compared.figures:
            found |= _power_differences(name, compared, reference, times)
    return found


def _voltage_differences(compared: Series, reference: Series, times: Sequence[str]) -> Row:
    """By node or bus. Without those, in the lowest and the highest voltage."""
    if compared.voltages:
        gaps = {name: values - reference.voltage(name) for name, values in compared.voltages.items()}
    else:
        extremes = [name for name in ("v_min_pu", "v_max_pu") if name in compared.figures]
        gaps = {name: compared.figures[name] - reference.figures[name] for name in extremes}
    if not gaps:
        return {}
    gaps_pu = np.abs(list(gaps.values()))
    place, step = divmod(int(gaps_pu.argmax()), gaps_pu.shape[1])
    return {
        "voltage_max_pu": gaps_pu.max(),
        "voltage_rms_pu": np.sqrt(np.mean(gaps_pu**2)),
        "voltage_max_node": list(gaps)[place],
        "voltage_max_time": times[step],
    }


def _power_differences(name: str, compared: Series, reference: Series, times: Sequence[str]) -> Row:
    reference_kw = reference.figures[f"{name}_kw"]
    gaps_kw = np.abs(compared.figures[f"{name}_kw"] - reference_kw)
    largest_import_kw = np.abs(reference.figures["import_kw"]).max()
    size_kw = max(np.abs(reference_kw).max(), _LEAST_SHARE_OF_IMPORT * largest_import_kw, _LEAST_KW)
    return {
        f"{name}_max_kw": gaps_kw.max(),
        f"{name}_rms_kw": np.sqrt(np.mean(gaps_kw**2)),
        f"{name}_max_pct": 100 * gaps_kw.max() / size_kw,
        f"{name}_max_time": times[int(gaps_kw.argmax())],
    }


def read_series(path: Path, network: Network, timeline: Timeline, zone: str | None) -> Series:
    """Measurements, or another simulator's results, from a file.

    Args:
        path: It has a row per step with a column per figure, node or bus; or for one step, a row per node or bus.
        network: It gives the names of the nodes and buses.
        timeline: The steps to which the file is resampled.
        zone: The scenario's time zone.
    """
    places = [*network.bus_phases, *(network.grid.node_names[node] for node in network.phase_nodes)]
    table = read_table(path, ("bus", "node", "time"))
    name_columns = [column for column, header in enumerate(table.names) if key(header) in ("node", "bus")]
    voltage_columns = [column for column, header in enumerate(table.names) if key(header) in _VOLTAGE_COLUMNS]
    if name_columns and voltage_columns:
        return _by_node(
            table, names=name_columns[0], values=voltage_columns[0], places=set(places), steps=len(timeline)
        )

    file = SeriesFile(FileOptions(str(path)), zone)
    known = {key(name): name for name in (*_FIGURES, *places)}
    columns = {
        known[key(name)]: file.resample(file.table.names.index(name), timeline).values
        for name in file.names
        if key(name) in known
    }
    # Other columns are left out, unless they end in a number as a node does.
    strays = [name for name in file.names if key(name) not in known and name.rpartition(".")[2].isdigit()]
    if strays:
        raise InputError(f"{path}: the feeder has no node '{strays[0]}'. {suggest(strays[0], known.values(), 8)}")
    if not columns:
        first_name = file.names[0] if file.names else ""
        raise InputError(f"{path}: no column can be compared. {suggest(first_name, known.values(), 8)}")
    figures = {name: columns[name] for name in _FIGURES if name in columns}
    voltages = {name: values for name, values in columns.items() if name not in figures}
    return Series(figures, voltages)


def _by_node(table: Table, names: int, values: int, places: set[str], steps: int) -> Series:
    if steps > 1:
        raise InputError(
            f"{table.path}: a row per node describes one step, but the case has {steps}. Give a row per step."
        )
    voltages = {}
    for row, (name, value) in enumerate(zip(table.cells(names), table.numbers(values), strict=True)):
        if name.lower() not in places or name.lower() in voltages or np.isnan(value):
            raise InputError(
                f"{table.place(row, names)}: '{name}' must be an energised node or bus, once, with a voltage."
            )
        voltages[name.lower()] = np.array([value])
    return Series({}, voltages)
