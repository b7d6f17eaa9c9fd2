"""Sampled signals: a reference channel, an oscilloscope's trace, a reconstruction."""

from __future__ import annotations

from collections.abc import Callable, Iterable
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

_SPLINE_DEGREE = 7
_SHOWN = 5  # rows of a notebook's table


@dataclass(frozen=True, eq=False, init=False)
class Waveform:
    """Values at increasing times. `len` counts them, and a slice or a mask gives some of them.

    ``numpy.asarray`` of it is its ``value``.

    Args:
        time: Seconds, of shape ``(n,)``. Dates count from the midnight before the earliest.
        value: Of shape ``(n,)`` for one signal and ``(n, signals)`` for several.
        valid: False where the values are not to be trusted: of shape ``(n,)``, or of the shape of
            ``value``. All are if left out. The attribute is true where every signal is valid.
        names: One for each signal, or none.
        sigma: One standard deviation for each value, or a function that gives them when asked.
        simulated: Whether it is known to come from a simulation. `save` then says so.

    Raises:
        InputError: The shapes do not match.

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
        fits = values.shape[:1] == times.shape and mask.shape in (times.shape, values.shape)
        if times.ndim != 1 or values.ndim > 2 or not fits:
            raise InputError(
                f"A waveform has times of shape {times.shape} and values of shape {values.shape}. "
                "Give one row of values for each time."
            )
        if values.ndim == 2 and values.shape[1] == 1:
            values, mask = values[:, 0], mask.reshape(times.shape)
        in_all = mask if mask.ndim == 1 else mask.all(axis=1)
        self.__dict__.update(time=times, value=values, valid=in_all, names=tuple(names))
        self.__dict__.update(simulated=simulated, _sigma=sigma, _given_valid=mask)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | ({"_sigma": None} if callable(self.__dict__["_sigma"]) else {})

    @property
    def valid_by_signal(self) -> Mask:
        """Which values are to be trusted, in the shape of ``value``."""
        mask: Mask = self.__dict__["_given_valid"]
        if mask.shape == self.value.shape:
            return mask
        return np.broadcast_to(mask[:, None], self.value.shape)

    @property
    def sigma(self) -> Floats | None:
        """One standard deviation for each value, or None if that is not known.

        A reconstruction works it out when it is first asked for.
        """
        sigma = self.__dict__["_sigma"]
        self.__dict__["_sigma"] = sigma = sigma() if callable(sigma) else sigma
        return None if sigma is None else np.reshape(sigma, self.value.shape)

    @staticmethod
    def concatenate(blocks: Iterable[Waveform]) -> Waveform:
        """Join blocks that follow each other in time.

        Args:
            blocks: Waveforms with the same signals.

        Returns:
            One waveform, with the names of the first.

        Example:
            >>> import station
            >>> wave = station.Waveform([0, 1, 2, 3], [0, 2, 4, 6])
            >>> len(station.Waveform.concatenate([wave[:1], wave[2:]]))
            3
        """
        pieces = list(blocks) or [Waveform([], [])]
        sigmas = [piece.__dict__["_sigma"] for piece in pieces if len(piece)]
        known = sigmas and all(isinstance(sigma, np.ndarray) for sigma in sigmas)
        return Waveform(
            np.concatenate([piece.time for piece in pieces]),
            np.concatenate([piece.value for piece in pieces]),
            np.concatenate([piece.valid_by_signal for piece in pieces]),
            pieces[0].names,
            np.concatenate(sigmas) if known else None,
            any(piece.simulated for piece in pieces),
        )

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice | Mask) -> Waveform:
        def sliced() -> Floats | None:
            return None if (whole := self.sigma) is None else whole[part]

        sigma = sliced if callable(self.__dict__["_sigma"]) else sliced()
        rows = self.time[part], self.value[part], self.valid_by_signal[part]
        return Waveform(*rows, self.names, sigma, self.simulated)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.value, dtype, copy=copy)

    def __repr__(self) -> str:
        return display.one_line(self, self._facts())

    def _repr_html_(self) -> str:
        columns = self._table()
        first = (column[:_SHOWN].tolist() for _, column in columns)
        cells = [[f"{x:.9g}" if isinstance(x, float) else x for x in each] for each in first]
        rows = [[name for name, _ in columns], *zip(*cells, strict=True)]
        more = [["…"] * len(columns)] * (len(self) > _SHOWN)
        return display.html_table(repr(self)[1:-1], [*rows, *more], self._notes())

    def _facts(self) -> list[str]:
        signals, doubtful = self.columns.shape[1], len(self) - np.count_nonzero(self.valid)
        return [
            display.counted(len(self), "sample") + (f" of {signals} signals" * (signals > 1)),
            f"{self.time[0]:.6g} to {self.time[-1]:.6g} s" if len(self) else "",
            f"{doubtful:,} not valid" if doubtful else "",
            "simulated" if self.simulated else "",
        ]

    def _notes(self) -> tuple[str, ...]:
        return ()

    @property
    def _known_sigma(self) -> Floats | None:
        """`sigma`, if it needs no work."""
        return None if callable(self.__dict__["_sigma"]) else self.sigma

    def _table(self) -> list[tuple[str, NDArray[Any]]]:
        """The columns, named as in a CSV."""
        count = self.columns.shape[1]
        numbers = [""] if count == 1 else list(map(str, range(count)))
        names = self.names or [f"value{number}" for number in numbers]
        columns = [("time_s", self.time), *zip(names, self.columns.T, strict=False)]
        if (sigma := self._known_sigma) is not None:
            sigmas = sigma.reshape(self.columns.shape).T
            columns += [(f"sigma{n}", each) for n, each in zip(numbers, sigmas, strict=True)]
        if (own := self.valid_by_signal).ndim == 2 and (own != self.valid[:, None]).any():
            columns += [(f"valid{n}", each) for n, each in zip(numbers, own.T, strict=True)]
        return [*columns, ("valid", self.valid)]

    def to_pandas(self) -> DataFrame:
        """The samples as a table.

        Returns:
            The columns ``time_s``, ``value`` or one for each signal, ``sigma`` if that has been
            worked out, ``valid0``, ``valid1``, ... if the signals differ in that, and ``valid``.

        Raises:
            StationError: pandas is not installed.
        """
        names, columns = zip(*self._table(), strict=True)
        table = display.require_pandas().DataFrame(dict(enumerate(columns)))
        return table.set_axis(list(names), axis="columns")

    def save(self, path: StrPath, **options: Any) -> None:
        """Write a .csv, .npz, .mat or .wav, whole or not at all.

        Args:
            path: The file. Its ending picks the format.
            options: Those of `station.write_waveform`, such as ``sigma=True``.

        Raises:
            InputError: As `station.write_waveform` does.
        """
        write_waveform(path, self, **options)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the values, with a band of `sigma` if that has been worked out.

        What is not valid is shaded.

        Args:
            axes: Matplotlib's; those of a new figure if left out.

        Returns:
            The axes.
        """
        from firmware_interface.support import plots

        sigma, not_valid = self._known_sigma, self.invalid_spans()
        return plots.signals(axes, self.time, self.columns, self.names, sigma, not_valid)

    def marked(self, simulated: bool) -> Waveform:
        """The same samples, with what is known of their source.

        Args:
            simulated: Whether they come from a simulation.

        Returns:
            A waveform whose ``simulated`` is that.
        """
        if simulated == self.simulated:
            return self
        sigma = self.__dict__["_sigma"]
        return Waveform(self.time, self.value, self.valid_by_signal, self.names, sigma, simulated)

    @property
    def columns(self) -> Floats:
        """The values with shape ``(n, signals)``, also for one signal."""
        return self.value[:, None] if self.value.ndim == 1 else self.value

    def of_signal(self, number: int) -> Waveform:
        """One signal alone, with its own validity, name and `sigma`.

        Args:
            number: Its column, counted from 0.

        Returns:
            A waveform of one signal.

        Raises:
            InputError: There is no such signal.

        Example:
            >>> import station
            >>> both = station.Waveform([0, 1], [[1, 2], [3, 4]], valid=[[1, 0], [1, 0]])
            >>> both.valid.tolist(), both.of_signal(0).valid.tolist()
            ([False, False], [True, True])
        """
        shape = self.columns.shape
        if not 0 <= number < shape[1]:
            raise InputError(f"The waveform has no signal {number}. Pick 0 to {shape[1] - 1}.")

        def own_sigma() -> Floats | None:
            return None if (whole := self.sigma) is None else whole.reshape(shape)[:, number]

        sigma = own_sigma if callable(self.__dict__["_sigma"]) else own_sigma()
        rows = self.time, self.columns[:, number], self.valid_by_signal.reshape(shape)[:, number]
        return Waveform(*rows, self.names[number : number + 1], sigma, self.simulated)

    def between(self, start: float, stop: float) -> Waveform:
        """A stretch of time.

        Args:
            start: Seconds; a sample at this time is included.
            stop: Seconds; a sample at this time is not.

        Returns:
            The samples there, as a view of the same arrays.

        Example:
            >>> import station
            >>> wave = station.Waveform([0, 1, 2, 3], [0, 2, 4, 6])
            >>> wave.between(1, 3).time.tolist()
            [1.0, 2.0]
        """
        first, last = np.searchsorted(self.time, [start, stop])
        return self[int(first) : int(last)]

    def at(self, times: ArrayLike) -> Floats:
        """The signal between its samples, by a spline.

        This suits an oversampled signal: a tone at a tenth of the sample rate is within 1e-7.

        Args:
            times: Seconds.

        Returns:
            A value or a row for each time; NaN outside the samples, and between the two samples
            on either side of a missing one.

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
            # This is 1 only at a sample that has a value, and between two neighbours that do.
            values[np.interp(wanted, self.time, is_filled) < 1] = np.nan
        return values

    def invalid_spans(self) -> list[tuple[float, float]]:
        """Where the values are not to be trusted.

        Returns:
            The first and last time of each run of samples that are not valid.

        Example:
            >>> import station
            >>> station.Waveform([0, 1, 2], [5, 5, 5], valid=[1, 0, 0]).invalid_spans()
            [(1.0, 2.0)]
        """
        edges = np.flatnonzero(np.diff(self.valid, prepend=True, append=True))
        return list(
            zip(self.time[edges[::2]].tolist(), self.time[edges[1::2] - 1].tolist(), strict=True)
        )
