"""Reading smart meters, in a wide and in a long table, against `pandas.read_csv` on the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import fastest, print_table

from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.schema.series import ProfileSettings, TimeSettings
from cosim.scenario.timeline import Timeline


def measure(path: Path, meters: int, minutes: int, is_long: bool) -> list[str]:
    """For a year, with each meter checked and laid onto the run."""
    times = pd.date_range("2026", periods=8760 * 60 // minutes, freq=f"{minutes}min")
    names = [f"{number:08}" for number in range(meters)]
    values = np.random.default_rng(1).uniform(0, 50, (len(times), meters)).round(3)
    table = pd.DataFrame(values, times.strftime("%Y-%m-%d %H:%M"), names).rename_axis(index="time", columns="meter")
    (table.unstack().rename("kWh") if is_long else table).to_csv(path)
    timeline = Timeline.regular(times[0], minutes, len(times))

    def ours() -> None:
        profiles = Profiles(ProfileSettings(file=str(path)), {}, TimeSettings())
        for name in names:
            profiles.declare(name, "power")
            profiles.series(name, timeline)

    seconds = fastest({"cosim": ours, "pandas": lambda: pd.read_csv(path)})
    form = f"{meters:,} meters, {minutes} minutes, {'long' if is_long else 'wide'}"
    return [form, f"{seconds['pandas']:.2f}", f"{seconds['cosim']:.2f}", f"{seconds['cosim'] / seconds['pandas']:.1f}"]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "meters.csv")
        rows = [measure(path, 200, 15, is_long=False), measure(path, 1000, 60, is_long=True)]
    print_table(["A year of", "pandas (s)", "cosim (s)", "Ratio"], rows)


if __name__ == "__main__":
    main()
