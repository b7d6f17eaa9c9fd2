"""Sweeps on a bench, from a plan to a table and a report. docs/plans.md has the keys.

A TOML file or a mapping goes in, and `Results` come out, with a folder that can be resumed.

1. `plan` checks the keys with no hardware, and gives a `Plan`. `sweeps` turns its sweeps into
   `Point`s, and `conditions` reads what else is set, such as a supply.
2. `runner` opens the bench and its `instruments`, and the `recorder` records each point that the
   `folder` still lacks.
3. `measuring` turns a recording into a `Row` for each channel. `decoding` gives it the raw and the
   corrected signal, and `floors` says where the bench, and not the chip, limits a figure.
4. `curves` groups the rows, `summary` puts them into words and `report` draws them.
"""

from station.plans.results import Results
from station.plans.rows import Row
from station.plans.runner import run_plan

__all__ = ["Results", "Row", "run_plan"]
