"""Sweeps on a bench, from a plan to a table and a report.

docs/reference/plan-keys.md describes a plan's keys.

A TOML file or a mapping goes into `run_plan`. `Results` come out, and a folder from which an
interrupted run can be resumed. These terms are used throughout:

- A *point* is one input (a tone, two tones or a constant level) under one condition.
- A *sweep* is a named set of points, and a *run* is one measurement of all of a plan's points.
- A *condition* is a value for everything else that is set, such as a supply or an oven.
- A *figure* is a measured number, such as SINAD. It is a column of the table.
- A *raw* figure is decoded with only the threshold, the bias and the leak, so it shows the chip as
  it is. A *corrected* figure is decoded with the whole profile. These are its two *versions*.
- A *spec limit* is a range in which the plan requires a figure to lie.
- The *bench* is all but the chip: the timer, the generator, the supplies and the reference channel.

The modules, in reading order:

1. `plan` checks the keys without any hardware, and gives a `Plan`. `sweeps` expands the sweeps
   into `Point`s, `conditions` reads the conditions and their instruments, and `values` parses
   numbers, lists and ranges.
2. `runner` opens the board, the generator and the `instruments`. `recorder` then records each
   point that the run's `folder` still lacks.
3. `measuring` turns a recording into a `Row` for each channel, which `rows` defines. `decoding`
   gives it the raw and the corrected signal, and `floors` says where the bench limits a figure.
4. `results` holds the finished table. `curves` groups its rows, `summary` puts them into words,
   and `report` draws them.
"""

from station.plans.results import Results
from station.plans.rows import Row
from station.plans.runner import run_plan

__all__ = ["Results", "Row", "run_plan"]
