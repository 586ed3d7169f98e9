"""The mosaik simulators, and the world that wires them.

Start with `cosimulate` in `world`, which runs a case into a `Recording`. The work is done by plain classes, which a
session drives too. The simulators, all built on `agent`, only wrap them for mosaik:

    the work                          its simulator
    `live_feeder`                     `feeder`, with `feeder_entities`
    `control_room`, with `settling`   `control_agent` in cosim's world, and `controller` in a user's
    `schedules`                       `optimizer`, which `forecaster` feeds

`external` attaches other people's simulators, with `wiring` and `feeds`, and `serve` offers ours to another process.
`interrupts` and `event_loop` let a run stop cleanly, and start inside a notebook.
"""
