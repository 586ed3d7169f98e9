"""A case on a reinforced feeder."""

from collections.abc import Sequence
from dataclasses import replace

from cosim.scenario.case import Case, Tape
from cosim.scenario.resolve.feeder_limits import with_supply
from cosim.scenario.resolve.reinforcements import model_with
from cosim.scenario.schema.wires import Reinforcement
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Network, Port


def reinforced(case: Case, options: Sequence[Reinforcement]) -> Case:
    """The case with these options built, in this order, and with none left open."""
    scenario = case.scenario
    built = [option for option in scenario.reinforcement if option.built]
    built += [option.model_copy(update={"built": True}) for option in options]
    settled = {
        "reinforcement": [option.model_copy(update={"excludes": []}) for option in built],
        "price_list": None,
        "plan": scenario.plan.model_copy(update={"staged": None}),
    }
    scenario = scenario.model_copy(update=settled)
    if not options:
        return replace(case, scenario=scenario)
    assert case.untouched is not None
    model = model_with(case.untouched, options, scenario.feeder.operated, case.label)
    try:
        model = with_supply(model.in_steps_of(case.timeline.step_hours), scenario.feeder)
        if scenario.upgrade and scenario.upgrade.element:
            model = model.monitoring(scenario.upgrade.element)
        if scenario.tariff.meter:
            model = model.metering(scenario.tariff.meter)
        rebuilt = case.rebuilt(scenario, model)
        for battery in scenario.battery:
            model.network.port(battery.bus, battery.phases)
    except InputError as error:
        raise InputError(f'{case.label}: with reinforcement "{options[-1].name}", {error}') from error
    kva = {same_port(port, case.network, model.network): values for port, values in case.tape.kva.items()}
    return replace(rebuilt, tape=Tape(case.tape.times, kva, case.tape.set_points))


def same_port(port: Port, old: Network, new: Network) -> Port:
    """A port of one network in another, whose nodes may have other indices. InputError if those are not energised."""
    if new is old:
        return port
    bus = new.grid.bus_index(port.bus)
    nodes = new.grid.bus_nodes[bus]
    live = new.bus_phases.get(port.bus, [])

    def moved(node: int) -> int:
        return GROUND if node == GROUND else nodes.get(int(old.grid.node_number[node]), GROUND)

    pairs = tuple((moved(first), moved(second)) for first, second in port.pairs)
    if any(first not in live for first, _ in pairs):
        raise InputError(f"bus '{port.bus}' has lost a phase that a battery may use. Leave it out of plan.buses.")
    return replace(port, pairs=pairs)
