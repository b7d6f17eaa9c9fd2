"""A chip's datasheet from one command, and several chips side by side.

A board and a generator go in. A `Datasheet` comes out, with a folder that holds its page.

1. `making` calibrates the board, has `choosing` write a plan, and runs that plan as any other.
2. `ratings` turns the run's rows into a `Rating` for each figure in the `catalogue`: a value, and
   what qualifies it. `chip` gathers those of all channels into a `ChipFigures`.
3. `plots` turns the rows and some recordings into `Plot`s, which are only data.
4. `outputs` writes the files, with `drawing` for the plots and `page` for the HTML.

`comparison` takes the folders of finished runs through steps 2 to 4.
"""

from station.datasheet.comparison import RunComparison, compare_runs
from station.datasheet.making import make_datasheet
from station.datasheet.sheet import Datasheet

__all__ = ["Datasheet", "RunComparison", "compare_runs", "make_datasheet"]
