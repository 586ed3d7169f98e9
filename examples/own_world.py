"""Our feeder and battery in a mosaik world of your own. Run it with: python examples/own_world.py"""

from pathlib import Path

import mosaik

SCENARIO = str(Path(__file__).with_name("controllers.toml"))
SIMULATORS = {
    "Feeder": {"python": "cosim:FeederSimulator"},
    # As a process of its own, this would be {"cmd": "%(python)s -m cosim serve controller %(addr)s"}.
    "Controller": {"python": "cosim:ControllerAgent"},
    "Output": {"python": "mosaik.basic_simulators:OutputSimulator"},
}

with mosaik.World(SIMULATORS, time_resolution=3600, skip_greetings=True, configure_logging=False) as world:
    with world.group():  # weak connections within a group make a loop in the same step
        feeder = world.start("Feeder", scenario=SCENARIO)
        controller = world.start("Controller", scenario=SCENARIO, feedback=True)
    bus, battery, output = feeder.Bus(name="30"), controller.Battery(name="b1"), world.start("Output")
    log = output.Dict()
    world.connect(battery, bus, "P_gen[MW]", "Q_gen[MVar]")
    world.connect(bus, battery, "Vm[pu]", weak=True)
    world.connect(bus, log, "Vm[pu]")
    world.connect(battery, log, "soc")
    world.run(until=24, print_progress=False)

    for hour, values in output.get_dict(log.eid).items():
        (voltage,), (soc,) = values["Vm[pu]"].values(), values["soc"].values()
        print(f"{hour:2}:00  {voltage:.5f} pu  state of charge {soc:.4f}")
