"""The paper's methods in their exact form, on the whole time axis, for records of limited size.

In go each channel's `Samples`, a bandwidth and a mixing matrix. Out come `Estimate`s, which can be
evaluated at any time. The work is done on a dense matrix, with an entry for each pair of samples.

The notation is the paper's. Sample ``k`` is ``s_k = ⟨x, g_k⟩``, the inner product of the input with
a *kernel* ``g_k``, and ``g̃_k`` is the part of that kernel within the band. The sampling operator
``S`` takes a signal to its samples. ``D`` is the space of sequences of samples, in whose norm each
has the weight ``1 / ‖g_k‖²``. ``S*`` is the adjoint of ``S``, and ``u0`` the first estimate.

In reading order:

- `estimates` has the entries: `iterate`, `solve` and `bounds`.
- `operator` has ``S`` and its adjoint, as a `Sampling`.
- `solvers` has the methods, which need only a `Sampling`. `noise` damps those that invert it.
- `record` makes a `Sampling` from samples. `kernels` and `tables` work out its inner products.
- `synthesis` evaluates a solution in time.
- `crossings` has the first estimate for level crossings.
"""

from station.reconstruction.dense.crossings import staircase
from station.reconstruction.dense.estimates import Estimate, bounds, fits, iterate, solve
from station.reconstruction.dense.operator import Bounds
from station.reconstruction.dense.record import MAX_PERIODS, MAX_SAMPLES, Signal, require_size
from station.reconstruction.methods import Settings

__all__ = [
    "MAX_PERIODS",
    "MAX_SAMPLES",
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
