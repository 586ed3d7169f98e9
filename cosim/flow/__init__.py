"""The batch power flow, which screens candidates. It never supplies a reported figure.

Start with `BatchEngine` in `batch`. It turns a network into tables once, and then solves many cases on them.

- The tables: `system` (the factorised admittance matrix), `compensation` (taps and capacitors, as currents), `loads`,
  `control_tables`, and `inputs` for the rest. `balanced` reduces a balanced feeder to one phase.
- The solver: `kernel`, from `solve_cases` at its end. It is written in the SIMD type of `lanes`.
- Regulators and capacitors that act: `live` follows them through time, and `control_actions` has their rules.
"""
