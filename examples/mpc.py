# %% [markdown]
# # Model-predictive control with `what_if`
# At each step, try a few import targets on the hours ahead, and take the first move of the best.

# %%
import numpy as np

import cosim

study = {
    "feeder": {"name": "ieee33"},
    "loads": {"profile": "builtin:load"},
    "battery": [{"name": "b1", "bus": "6", "kw": 800, "kwh": 3000}],
}
HORIZON = 12


# %%
def first_move(session: cosim.Session, steps: int) -> float:
    """The kW that lead to the lowest peak. `what_if` knows the feeder's losses, and the battery's limits."""
    at_rest = np.array([seen.import_kw for seen in session.what_if([None] * steps)])
    plans = [at_rest - target for target in np.linspace(at_rest.max() - 800, at_rest.max(), 9)]
    peaks = [max(seen.import_kw for seen in session.what_if([{"b1": kw} for kw in plan])) for plan in plans]
    return float(plans[np.argmin(peaks)][0])


# %%
with cosim.Session(study) as session:
    seen = session.reset()
    while not seen.done:
        kw = first_move(session, min(HORIZON, session.steps - seen.step))
        seen = session.step({"b1": np.clip(kw, -seen["b1"].max_charge_kw, seen["b1"].max_discharge_kw)})
    run = session.result()

print(f"Peak import: {run['baseline']['peak_import_kw']:,.0f} kW without, {run['metrics']['peak_import_kw']:,.0f} with")
