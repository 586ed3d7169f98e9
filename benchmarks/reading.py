"""Reading a year of 15-minute data for 200 meters, against `pandas.read_csv` on the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import fastest, print_table

from cosim.scenario.resolve.profiles import Profiles
from cosim.scenario.schema.scenario import ProfileSettings
from cosim.scenario.timeline import Timeline


def main() -> None:
    times, names = pd.date_range("2026", periods=35_040, freq="15min"), [f"meter{number}" for number in range(200)]
    values = np.random.default_rng(1).uniform(0, 50, (len(times), len(names))).round(3)
    timeline = Timeline.regular(times[0], 15, len(times))
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(values, times, names).to_csv(path := Path(folder, "meters.csv"), index_label="time")

        def ours() -> None:
            profiles = Profiles(ProfileSettings(file=str(path)), {}, None, [])
            for name in names:
                profiles.declare(name, "power")
                profiles.series(name, timeline)

        seconds = fastest({"cosim": ours, "pandas": lambda: pd.read_csv(path)})
    print_table(
        ["pandas (s)", "cosim (s)", "Ratio"],
        [[f"{seconds['pandas']:.2f}", f"{seconds['cosim']:.2f}", f"{seconds['cosim'] / seconds['pandas']:.1f}"]],
    )


if __name__ == "__main__":
    main()
