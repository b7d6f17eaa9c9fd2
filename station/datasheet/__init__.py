"""A chip's datasheet from one command, and several chips side by side.

A board and a generator go into `make_datasheet`. A `Datasheet` comes out, with a folder that holds
its page. The terms of `station.plans` hold here too, such as figure, raw, corrected and bench. A
*rating* is a figure's value together with all that qualifies it, such as being only a bound.

The modules, in reading order:

1. `making` calibrates the board, has `choosing` pick the sweeps, and runs them as an ordinary plan.
2. `catalogue` lists the figures. `channel_sweeps` picks the sweeps and points of one channel that
   they are read from. `ratings` turns those into a `Rating` for each figure, through
   `tone_ratings` and `level_ratings`, which share `qualifying`. `chip` gathers the ratings of all
   channels into a `ChipFigures`.
3. `tables` turns the ratings into cells with footnotes, and `plots` turns the rows and some of the
   recordings into `Plot`s. Both are only data.
4. `sheet` puts the page together and writes it through `outputs`. `page` builds the HTML, and
   `drawing` draws the plots.

`comparison` takes the folders of several finished runs through the same steps, from step 2 on.
"""

from station.datasheet.comparison import RunComparison, compare_runs
from station.datasheet.making import make_datasheet
from station.datasheet.sheet import Datasheet

__all__ = ["Datasheet", "RunComparison", "compare_runs", "make_datasheet"]
