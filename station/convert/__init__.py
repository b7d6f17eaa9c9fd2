"""Whole jobs that go from a signal to events, or from a file of events to a file of values.

The modules, in reading order:

- `reconstruction` turns one file of events into a file of values, and returns a `Conversion`.
- `batch` does that for many files at once.
- `encoding` turns a signal in memory into `Events`, through the simulated circuit.
  `function_input` prepares a signal that is given as a function of time.
- `simulation` writes the simulated board's events to a file, or serves that board on a link.
"""
