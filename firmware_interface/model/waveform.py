"""Sampled signals: a reference channel, an oscilloscope's trace, a reconstruction."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from firmware_interface.model.arrays import Floats, Mask, as_seconds
from firmware_interface.support import display
from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import StrPath
from firmware_interface.support.writing.waveforms import write_waveform

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_SPLINE_DEGREE = 7  # of `Waveform.at`; a tone at a tenth of the sample rate is then within 1e-7
_SHOWN_ROWS = 5  # rows of a notebook's table


@dataclass(frozen=True, eq=False, init=False)
class Waveform:
    """The values of one or more signals at increasing times.

    `len` counts the points, a slice or a mask gives some of them, and ``numpy.asarray`` gives
    ``value``.

    Args:
        time: Seconds, of shape ``(n,)``. Dates count from the midnight before the earliest.
        value: Of shape ``(n,)`` for one signal, and ``(n, signals)`` for several.
        valid: False where a value's error is too large for it to be used. The shape is ``(n,)`` or
            that of ``value``, and by default all values are valid. The attribute ``valid`` has
            shape ``(n,)``, and is true where every signal is valid.
        names: One name for each signal, or none.
        sigma: One standard deviation for each value, or a function that computes them when they
            are first needed.
        simulated: Whether it is known to come from a simulation. `save` records that.

    Example:
        >>> import station
        >>> wave = station.Waveform([0, 1, 2, 3], [0, 2, 4, 6])
        >>> wave[2:].value.tolist()
        [4.0, 6.0]
    """

    time: Floats
    value: Floats
    valid: Mask
    names: tuple[str, ...]
    simulated: bool

    if TYPE_CHECKING:  # so that these two do not become fields of the dataclass
        _sigma: Floats | Callable[[], Floats | None] | None
        _given_valid: Mask

    def __init__(
        self,
        time: ArrayLike,
        value: ArrayLike,
        valid: ArrayLike | None = None,
        names: Iterable[str] = (),
        sigma: Floats | Callable[[], Floats | None] | None = None,
        simulated: bool = False,
    ) -> None:
        times, values = np.asarray(as_seconds(time), np.float64), np.asarray(value, np.float64)
        mask = np.ones(times.shape, bool) if valid is None else np.asarray(valid, bool)
        shapes_match = values.shape[:1] == times.shape and mask.shape in (times.shape, values.shape)
        if times.ndim != 1 or values.ndim > 2 or not shapes_match:
            raise InputError(
                f"A waveform has times of shape {times.shape} and values of shape {values.shape}. "
                "Give one row of values for each time."
            )
        if values.ndim == 2 and values.shape[1] == 1:
            values, mask = values[:, 0], mask.reshape(times.shape)
        self.__dict__.update(  # a frozen dataclass refuses plain assignment
            time=times,
            value=values,
            valid=mask if mask.ndim == 1 else mask.all(axis=1),
            names=tuple(names),
            simulated=simulated,
            _sigma=sigma,
            _given_valid=mask,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave a `sigma` that has not been computed yet out of a pickle."""
        return self.__dict__ | {"_sigma": None if callable(self._sigma) else self._sigma}

    @property
    def valid_by_signal(self) -> Mask:
        """Whether each single value is valid, in the shape of ``value``."""
        if self._given_valid.shape == self.value.shape:
            return self._given_valid
        return np.broadcast_to(self._given_valid[:, None], self.value.shape)

    @property
    def sigma(self) -> Floats | None:
        """One standard deviation for each value, or None if that is not known.

        A reconstruction computes it when it is first read.
        """
        sigma = self._sigma
        if callable(sigma):
            sigma = sigma()
            object.__setattr__(self, "_sigma", sigma)
        return None if sigma is None else np.reshape(sigma, self.value.shape)

    @staticmethod
    def concatenate(blocks: Iterable[Waveform]) -> Waveform:
        """Join blocks of the same signals that follow each other in time.

        The result has the first block's names. It has a `sigma` if that of every block has been
        computed.
        """
        pieces = list(blocks) or [Waveform([], [])]
        sigmas: list[Any] = [piece._sigma for piece in pieces if len(piece)]
        has_sigma = sigmas and all(isinstance(sigma, np.ndarray) for sigma in sigmas)
        return Waveform(
            np.concatenate([piece.time for piece in pieces]),
            np.concatenate([piece.value for piece in pieces]),
            np.concatenate([piece.valid_by_signal for piece in pieces]),
            pieces[0].names,
            np.concatenate(sigmas) if has_sigma else None,
            any(piece.simulated for piece in pieces),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | Mask) -> Waveform:
        sigma = self._part_of_sigma(lambda sigma: sigma[part])
        valid = self.valid_by_signal[part]
        return Waveform(self.time[part], self.value[part], valid, self.names, sigma, self.simulated)

    def _part_of_sigma(
        self, take: Callable[[Floats], Floats]
    ) -> Floats | Callable[[], Floats | None] | None:
        """Return ``take(sigma)``, as a function if `sigma` is still to be computed."""

        def part() -> Floats | None:
            sigma = self.sigma
            return None if sigma is None else take(sigma)

        return part if callable(self._sigma) else part()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.value, dtype, copy=copy)

    def __repr__(self) -> str:
        return display.one_line(self, self._facts())

    def _repr_html_(self) -> str:
        names, columns = zip(*self._table(), strict=True)
        rows: list[Sequence[object]] = [names]
        for row in zip(*(column[:_SHOWN_ROWS].tolist() for column in columns), strict=True):
            rows.append([f"{cell:.9g}" if isinstance(cell, float) else cell for cell in row])
        if len(self) > _SHOWN_ROWS:
            rows.append(["…"] * len(names))
        return display.html_table(repr(self)[1:-1], rows, self._notes())

    def _facts(self) -> list[str]:
        """Return the phrases of the ``repr``. A subclass may add more."""
        signals = self.columns.shape[1]
        not_valid = len(self) - np.count_nonzero(self.valid)
        return [
            display.counted(len(self), "sample")
            + (f" of {signals} signals" if signals > 1 else ""),
            f"{self.time[0]:.6g} to {self.time[-1]:.6g} s" if len(self) else "",
            f"{not_valid:,} not valid" if not_valid else "",
            "simulated" if self.simulated else "",
        ]

    def _notes(self) -> tuple[str, ...]:
        """Return the lines that a notebook shows below the table. A subclass may have some."""
        return ()

    @property
    def _known_sigma(self) -> Floats | None:
        """`sigma` if it has been computed already, and otherwise None."""
        return None if callable(self._sigma) else self.sigma

    def _table(self) -> list[tuple[str, NDArray[Any]]]:
        """Return each column with its name, as in a CSV."""
        count = self.columns.shape[1]

        def numbered(stem: str) -> list[str]:
            return [stem] if count == 1 else [f"{stem}{number}" for number in range(count)]

        table: list[tuple[str, NDArray[Any]]] = [("time_s", self.time)]
        table += zip(self.names or numbered("value"), self.columns.T, strict=False)
        if (sigma := self._known_sigma) is not None:
            table += zip(numbered("sigma"), sigma.reshape(self.columns.shape).T, strict=True)
        valid = self.valid_by_signal
        if valid.ndim == 2 and (valid != self.valid[:, None]).any():
            table += zip(numbered("valid"), valid.T, strict=True)
        return [*table, ("valid", self.valid)]

    def to_pandas(self) -> DataFrame:
        """Return the waveform as a DataFrame. This needs pandas.

        The columns are ``time_s``, ``value`` or one for each signal, ``sigma`` if that has been
        computed, ``valid0``, ``valid1``, ... if the signals differ in validity, and ``valid``.
        ``attrs["simulated"]`` keeps the flag, so that a file written from the table has it too.
        """
        names, columns = zip(*self._table(), strict=True)
        # The names are set afterwards, since two signals may have the same one.
        table = display.require_pandas().DataFrame(dict(enumerate(columns)))
        table.attrs["simulated"] = self.simulated
        return table.set_axis(list(names), axis="columns")

    def save(self, path: StrPath, **options: Any) -> None:
        """Write a .csv, .npz, .mat or .wav file, whole or not at all.

        The ending of ``path`` picks the format. The ``options`` are those of
        `station.write_waveform`, such as ``sigma=True``.
        """
        write_waveform(path, self, **options)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the values, and return the axes.

        Stretches that are not valid are shaded. If `sigma` has been computed, it is drawn as a
        band.

        Args:
            axes: The Matplotlib axes to draw on. By default a new figure is made.
        """
        from firmware_interface.support import plots

        sigma, not_valid = self._known_sigma, self.invalid_spans()
        return plots.signals(axes, self.time, self.columns, self.names, sigma, not_valid)

    def marked(self, simulated: bool) -> Waveform:
        """Return the same waveform, with its flag ``simulated`` set as given."""
        if simulated == self.simulated:
            return self
        valid = self.valid_by_signal
        return Waveform(self.time, self.value, valid, self.names, self._sigma, simulated)

    @property
    def columns(self) -> Floats:
        """The values with shape ``(n, signals)``, also for one signal."""
        return self.value[:, None] if self.value.ndim == 1 else self.value

    def of_signal(self, number: int) -> Waveform:
        """Return signal ``number`` alone, with its validity, name and `sigma`. They count from 0.

        Example:
            >>> import station
            >>> both = station.Waveform([0, 1], [[1, 2], [3, 4]], valid=[[1, 0], [1, 0]])
            >>> both.valid.tolist(), both.of_signal(0).valid.tolist()
            ([False, False], [True, True])
        """
        shape = self.columns.shape
        if not 0 <= number < shape[1]:
            raise InputError(f"The waveform has no signal {number}. Pick 0 to {shape[1] - 1}.")
        return Waveform(
            self.time,
            self.columns[:, number],
            self.valid_by_signal.reshape(shape)[:, number],
            self.names[number : number + 1],
            self._part_of_sigma(lambda sigma: sigma.reshape(shape)[:, number]),
            self.simulated,
        )

    def between(self, start: float, stop: float) -> Waveform:
        """Return a view of the points with ``start <= time < stop``, in seconds."""
        first, last = np.searchsorted(self.time, [start, stop])
        return self[int(first) : int(last)]

    def at(self, times: ArrayLike) -> Floats:
        """Return the signal at any times in seconds, interpolated by a spline.

        This suits an oversampled signal: a tone at a tenth of the sample rate is within 1e-7.

        Returns:
            A value, or a row of values, for each time. It is NaN outside the waveform, and between
            the two points on either side of a missing value.

        Example:
            >>> import station
            >>> wave = station.Waveform([0, 1, 2, 3], [0, 2, 4, 6])
            >>> wave.at([0.5, 9]).tolist()
            [1.0, nan]
        """
        from scipy.interpolate import make_interp_spline

        wanted = np.asarray(as_seconds(times), np.float64)
        is_filled = np.isfinite(self.value)
        if self.value.ndim == 2 and not is_filled.all():  # each signal has its own holes
            signals = (Waveform(self.time, column) for column in self.columns.T)
            return np.stack([signal.at(wanted) for signal in signals], axis=-1)
        known = self if is_filled.all() else self[is_filled]
        known = known[np.diff(known.time, prepend=-np.inf) > 0]
        if len(known) < 2:
            return np.full(wanted.shape + self.value.shape[1:], np.nan)
        origin = known.time[0]
        degree = _SPLINE_DEGREE if len(known) > _SPLINE_DEGREE else 1
        spline = make_interp_spline(known.time - origin, known.value, k=degree)
        values = np.asarray(spline(wanted - origin, extrapolate=False))
        if not is_filled.all():
            # This is 1 only at a point that has a value, and between two neighbours that do.
            values[np.interp(wanted, self.time, is_filled) < 1] = np.nan
        return values

    def invalid_spans(self) -> list[tuple[float, float]]:
        """Return the first and the last time of each run of points that are not valid.

        Example:
            >>> import station
            >>> station.Waveform([0, 1, 2], [5, 5, 5], valid=[1, 0, 0]).invalid_spans()
            [(1.0, 2.0)]
        """
        changes = np.flatnonzero(np.diff(self.valid, prepend=True, append=True))
        firsts, lasts = changes[::2], changes[1::2] - 1
        return list(zip(self.time[firsts].tolist(), self.time[lasts].tolist(), strict=True))
