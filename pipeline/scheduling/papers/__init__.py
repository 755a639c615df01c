"""The timetable solvers of three papers, and their baselines.

- Wang et al., for the least wait: `line` and `full_buses` for one line, and `line_network` for many, with
  its `stock`, `levels` and `redispatch`.
- Mo et al., for the most riders served: `fast` by a quota of departures, and `fastco` by the buses at terminals.
- Brahmanage et al., for the same by a fleet: `bidirectional` and `sequence`.

The last two papers share `candidates`, `quota`, `fleet`, `days` and `baselines`.
"""
