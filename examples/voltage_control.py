# %% [markdown]
# # A voltage controller, with recorded voltages
# Run this file, or open it as a notebook: each `# %%` starts a cell.

# %%
import numpy as np
import pandas as pd

import cosim

times = pd.date_range("2026-06-21", periods=96, freq="15min")
hours = times.hour + times.minute / 60
profiles = pd.DataFrame({"load": 0.45 + 0.4 * np.exp(-(((hours - 19) / 3) ** 2))}, index=times)


# %%
class HoldVoltage(cosim.Controller):
    """Feeds in the reactive power that lifts its own bus to a set voltage."""

    def __init__(self, target_pu: float) -> None:
        self.target_pu = target_pu

    def control(self, seen: cosim.Observation) -> cosim.SetPoint:
        per_kvar = seen.sensitivity.per_kvar.loc["18.1", "b1"]
        seen.log(error_pu=self.target_pu - seen.voltage_pu)
        return cosim.SetPoint(q_kvar=max(seen.q_kvar + (self.target_pu - seen.voltage_pu) / per_kvar, 0))


# %%
battery = {"name": "b1", "bus": "18", "kw": 100, "kwh": 200, "kva": 800, "controller": HoldVoltage(0.955)}
study = {
    "feeder": {"name": "ieee33"},
    "profiles": {"data": profiles},
    "loads": {"profile": "load"},
    "battery": [battery],
    "record": {"voltages": ["18", "33"]},
}
run = cosim.simulate(study)
voltages = run.tables["voltages"]
print(voltages.join(run.timeseries["b1.q_kvar"]).join(run.tables["log"]).iloc[::12].round(3))
