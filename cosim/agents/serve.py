"""Run one of our simulators as a process of its own."""

import asyncio
from importlib import import_module

import mosaik_api_v3

from cosim_adapters.errors import ComputationError, InputError, suggest

_SIMULATORS = {
    "feeder": "FeederSimulator",
    "controller": "ControllerAgent",
    "optimizer": "OptimizerAgent",
    "forecaster": "ForecastSimulator",
}


def serve(simulator: str, address: str, *, listen: bool = False) -> None:
    """Serve "feeder", "controller", "optimizer" or "forecaster" to the mosaik world at "host:port".

    With `listen`, wait there for a minute for the world to connect. Whoever connects can run any scenario,
    and so any code, as this user: listen on loopback only.
    """
    host, _, port = address.rpartition(":")
    if simulator not in _SIMULATORS:
        raise InputError(f"there is no simulator '{simulator}'. {suggest(simulator, _SIMULATORS)}")
    if not host or not port.isdigit():
        raise InputError(f"'{address}' is not an address. Write it as 127.0.0.1:5555.")
    agent = getattr(import_module(f"cosim.agents.{simulator}"), _SIMULATORS[simulator])()
    run = mosaik_api_v3.run_as_server if listen else mosaik_api_v3.run_as_client
    try:
        asyncio.run(run(agent, host, int(port)))
    except (OSError, RuntimeError) as error:
        raise ComputationError(f"no connection with mosaik at {address}: {error}") from error
