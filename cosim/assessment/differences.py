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
from cosim_adapters.tables import Table, key, read_table

_FIGURES = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu")
_VOLTAGE_COLUMNS = ("v_pu", "vm_pu", "voltage_pu", "voltages_pu", "voltage")


@dataclass(frozen=True)
class Series:
    """By step."""

    figures: dict[str, Floats]
    voltages: dict[str, Floats]
    """Per unit, by node ("18.1") or by bus ("18", the mean of its phases)."""

    @classmethod
    def of(cls, flow: FlowResult, network: Network, node_voltage_pu: Complexes | None = None) -> "Series":
        """The series of a power flow's first candidate. Its voltages are to earth, as other simulators give them."""
        magnitudes = np.abs(flow.get("node_voltage_pu")[0] if node_voltage_pu is None else node_voltage_pu).T
        voltages = {network.grid.node_names[node]: magnitudes[node] for node in network.phase_nodes}
        figures = {name: flow.get(name)[0] for name in ("import_kw", "loss_kw")}
        figures["v_min_pu"] = magnitudes[network.phase_nodes].min(axis=0)
        figures["v_max_pu"] = magnitudes[network.phase_nodes].max(axis=0)
        return cls(figures, voltages)

    def at(self, steps: list[int]) -> "Series":
        return Series(
            *({name: values[steps] for name, values in table.items()} for table in (self.figures, self.voltages))
        )

    def voltage(self, name: str) -> Floats:
        """The voltage of a node, or the mean of a bus's nodes."""
        if name in self.voltages:
            return self.voltages[name]
        return np.mean([values for node, values in self.voltages.items() if node.rpartition(".")[0] == name], axis=0)


def differences(compared: Series, reference: Series, times: Sequence[str]) -> Row:
    """Worst and RMS differences, and where the worst are. Percentages are of the reference's largest value."""
    found: Row = {}
    gaps = {name: values - reference.voltage(name) for name, values in compared.voltages.items()}
    gaps = gaps or {
        name: compared.figures[name] - reference.figures[name] for name in _FIGURES[2:] if name in compared.figures
    }
    if gaps:
        table = np.abs(list(gaps.values()))
        place, step = divmod(int(table.argmax()), table.shape[1])
        found |= {"voltage_max_pu": table.max(), "voltage_rms_pu": np.sqrt(np.mean(table**2))}
        found |= {"voltage_max_node": list(gaps)[place], "voltage_max_time": times[step]}
    for name in ("loss", "import"):
        if f"{name}_kw" in compared.figures:
            gap = np.abs(compared.figures[f"{name}_kw"] - reference.figures[f"{name}_kw"])
            # A loss of next to nothing is measured against a thousandth of the import.
            size = max(
                np.abs(reference.figures[f"{name}_kw"]).max(), 1e-3 * np.abs(reference.figures["import_kw"]).max(), 1e-3
            )
            found |= {f"{name}_max_kw": gap.max(), f"{name}_rms_kw": np.sqrt(np.mean(gap**2))}
            found |= {f"{name}_max_pct": 100 * gap.max() / size, f"{name}_max_time": times[int(gap.argmax())]}
    return found


def read_series(path: Path, network: Network, timeline: Timeline, zone: str | None) -> Series:
    """A row per step with a column per figure, node or bus; or for one step, a row per node or bus."""
    places = [*network.bus_phases, *(network.grid.node_names[node] for node in network.phase_nodes)]
    table = read_table(path, ("bus", "node", "time"))
    names, voltages = (
        [c for c, name in enumerate(table.names) if key(name) in headers]
        for headers in (("node", "bus"), _VOLTAGE_COLUMNS)
    )
    if names and voltages:
        return _by_node(table, names[0], voltages[0], set(places), len(timeline))
    file, known = SeriesFile(FileOptions(str(path)), zone), {key(name): name for name in (*_FIGURES, *places)}
    columns = {
        known[key(name)]: file.resample(file.table.names.index(name), timeline).values
        for name in file.names
        if key(name) in known
    }
    strays = [name for name in file.names if key(name) not in known and name.rpartition(".")[2].isdigit()]
    if strays or not columns:
        wrong = f"the feeder has no node '{strays[0]}'" if strays else "no column can be compared"
        raise InputError(f"{path}: {wrong}. {suggest((strays or file.names or [''])[0], known.values(), 8)}")
    return Series({name: columns.pop(name) for name in _FIGURES if name in columns}, columns)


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
