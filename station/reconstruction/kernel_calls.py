"""Calls of the user's ``kernel(t, k)``, which is written for one interval at a time.

A call for each interval costs ten times as much as the rest of the reconstruction. Most kernels are
formulas that work as well on a row of times for each interval and a column of their numbers, so
that is tried first. The times are then handed over as `_Pointwise`, on which anything that could
mix up the intervals, such as ``t[0]`` or ``t.mean()``, raises.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Ints
from firmware_interface.support.errors import InputError

Kernel = Callable[[Floats, int], ArrayLike]

_MAX_SEPARATE_CALLS = 16  # for so few intervals, a single call would save nothing
_ROUNDING = 1e-13  # of a kernel's size, by which NumPy's loops for long and short arrays may differ
# The functions that work point by point and are no ufuncs.
_POINTWISE = frozenset({np.where, np.clip, np.sinc, np.real, np.imag, np.ones_like, np.zeros_like})


def kernel_values(kernel: Kernel, times: Floats, numbers: Ints) -> Floats:
    """Return the kernel at ``times``, which has a row for each of the intervals ``numbers``."""
    values = _call_once(kernel, times, numbers) if len(numbers) > _MAX_SEPARATE_CALLS else None
    if values is not None:  # it is trusted only if three intervals agree with separate calls
        checked = [0, len(numbers) // 2, len(numbers) - 1]
        expected = _call_for_each(kernel, times[checked], numbers[checked])
        if np.abs(values[checked] - expected).max() <= _ROUNDING * np.abs(expected).max():
            return values
    return _call_for_each(kernel, times, numbers)


def _call_for_each(kernel: Kernel, times: Floats, numbers: Ints) -> Floats:
    rows = times.copy()
    for row, number in zip(rows, numbers.tolist(), strict=True):
        try:
            values = np.asarray(kernel(row.copy(), number))
        except TypeError as error:
            raise InputError(
                f"The kernel failed: {error}. It has to take an array of times and an interval's "
                "number, as NumPy's functions do."
            ) from error
        if values.shape not in ((), row.shape) or values.dtype.kind not in "biuf":
            raise InputError(
                f"The kernel gave {values.dtype} of shape {values.shape} for {len(row)} times. "
                "Return one real number for each."
            )
        row[:] = values
    return rows


def _call_once(kernel: Callable[..., Any], times: Floats, numbers: Ints) -> Floats | None:
    """Return all intervals' values from one call, or None if the kernel cannot be called so."""
    try:
        values = np.asarray(_unwrap(kernel(_Pointwise(times.copy()), numbers[:, None].copy())))
        return np.broadcast_to(values, times.shape).astype(np.float64, order="C", casting="safe")
    except Exception:  # a true fault of the kernel comes again when it is called as documented
        return None


class _Pointwise(NDArrayOperatorsMixin):
    """An array that allows only those operations that treat each of its values alone."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1:
            return NotImplemented
        if "out" in options:
            options["out"] = tuple(map(_unwrap, options["out"]))
        return _Pointwise(ufunc(*map(_unwrap, operands), **options))

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function not in _POINTWISE:
            return NotImplemented
        return _Pointwise(function(*map(_unwrap, operands), **options))

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("The times of many intervals are no plain array.")

    def __bool__(self) -> bool:
        raise TypeError("The times of many intervals are neither true nor false.")


def _unwrap(operand: Any) -> Any:
    return operand._values if isinstance(operand, _Pointwise) else operand
