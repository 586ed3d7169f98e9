# %% [markdown]
# # One controller for two batteries and a PV plant
# It keeps the export below a limit: the batteries share the surplus, and the plant gives up the rest.

# %%
import cosim


class LimitExport(cosim.FleetController):
    def __init__(self, limit_kw: float) -> None:
        self.limit_kw = limit_kw

    def control(self, seen: cosim.FleetObservation) -> dict[str, float]:
        plant = seen.pv["farm"]
        uncontrolled_kw = seen.import_kw + sum(b.p_kw for b in seen.values()) + plant.p_kw - plant.available_kw
        surplus_kw = -uncontrolled_kw - self.limit_kw
        if surplus_kw <= 0:  # make room for the next day, without any export
            share = min(max(uncontrolled_kw, 0) / (sum(b.max_discharge_kw for b in seen.values()) or 1), 1)
            return {name: share * battery.max_discharge_kw for name, battery in seen.items()}
        room_kw = sum(battery.max_charge_kw for battery in seen.values())
        share = min(surplus_kw / (room_kw or 1), 1)
        action = {name: -share * battery.max_charge_kw for name, battery in seen.items()}
        return action | {"farm": plant.available_kw - max(surplus_kw - room_kw, 0)}


# %%
study = {
    "feeder": {"name": "ieee33"},
    "loads": {"profile": "builtin:load"},
    "pv": [{"name": "farm", "bus": "6", "kw": 6000, "kva": 6000}],
    "battery": [{"bus": "6", "kw": 600, "kwh": 2000}, {"bus": "26", "kw": 300, "kwh": 1000}],
    "fleet": LimitExport(limit_kw=1000),
}
run = cosim.simulate(study)
print(run.timeseries[["import_kw", "b1.p_kw", "b2.p_kw", "curtailed_kw"]].iloc[8:18].round())
