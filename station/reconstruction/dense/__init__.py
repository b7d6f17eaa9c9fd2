"""The paper's methods in their exact form, on the whole line, for records of limited size.

`operator` is the sampling operator with its adjoint, and `solvers` are the methods over it.
`record` turns samples into an operator, by the `kernels` and their `tables`.
"""

from station.reconstruction.dense.crossings import staircase
from station.reconstruction.dense.estimates import Estimate, bounds, fits, iterate, solve
from station.reconstruction.dense.operator import Bounds
from station.reconstruction.dense.record import MAX_PERIODS, MAX_SAMPLES, Signal, require_size
from station.reconstruction.dense.solvers import SOLVERS
from station.reconstruction.methods import Settings

METHODS = tuple(SOLVERS)

__all__ = [
    "MAX_PERIODS",
    "MAX_SAMPLES",
    "METHODS",
    "Bounds",
    "Estimate",
    "Settings",
    "Signal",
    "bounds",
    "fits",
    "iterate",
    "require_size",
    "solve",
    "staircase",
]
