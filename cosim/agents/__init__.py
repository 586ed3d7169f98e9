"""The mosaik simulators, and the world that wires them. One mosaik step is one step of the scenario."""
