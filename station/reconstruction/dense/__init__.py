"""The paper's methods in their exact form, on the whole line, for records of limited size.

`operator` is the sampling operator with its adjoint, and `solvers` are the methods over it.
`record` turns samples into an operator, by the `kernels` and their `tables`.
"""

from station.reconstruction.dense.crossings import staircase
from station.reconstruction.dense.estimates import Estimate, bounds, fits, iterate, solve
from station.reconstruction.dense.operator import Bounds
from station.reconstruction.dense.record import MAX_PERIODS, MAX_SAMPLES
from station.reconstruction.dense.settings import METHODS, Settings

__all__ = [
    "MAX_PERIODS",
    "MAX_SAMPLES",
    "METHODS",
    "Bounds",
    "Estimate",
    "Settings",
    "bounds",
    "fits",
    "iterate",
    "solve",
    "staircase",
]
