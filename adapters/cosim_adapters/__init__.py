"""Everything that touches an external power-flow tool, and the types that all engines share. Private.

- A feeder as plain data: start at `network`, which is a `grid` with its loads, `controls` and `inverters`. `supply`,
  `levels` and `descent` say what is nominal where, and `sensitivity` how voltages respond to power.
- An engine takes and gives what is in `results`. It watches `gauges`, and may collect single `readings`.
- `opendss/` reads feeders and solves them exactly. `reference/` drives other tools as checks.
- Users' files: `formats/` turns other feeders into .dss scripts. `files`, `tables` and `spreadsheets` read the rest.
"""
