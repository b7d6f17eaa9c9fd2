"""The `Pulses` that `find_pulses` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from firmware_interface.model import Floats, Ints, as_records
from firmware_interface.support import display
from firmware_interface.support.storage import StrPath
from station.reconstruction.pulses.channel import sum_of_pulses
from station.reconstruction.pulses.shape import Shape

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Pulses:
    """Pulses of one shape, in time order. `len` counts them.

    Attributes:
        time: For each pulse, the time in seconds at which the shape's time zero lies.
        height: The factor on the shape. It is in volts if the shape's peak is 1.
        time_sigma: One standard deviation of each time.
        height_sigma: One standard deviation of each height.
        channel: The number of each pulse's channel.
        least_height: About the smallest lone pulse that would have been found, on any channel.
        warnings: What is wrong, in plain words.
        simulated: Whether the events are known to be simulated.

    Example:
        >>> import numpy as np, station
        >>> profile = station.Profile.from_dict({"kind": "iaf", "threshold": 1e-3, "bias": 1})
        >>> shape = station.Waveform(np.arange(41) * 1e-4, np.hanning(41))
        >>> len(station.find_pulses(np.arange(100) * 1e-3, profile, shape))
        0
    """

    time: Floats
    height: Floats
    time_sigma: Floats
    height_sigma: Floats
    channel: Ints
    least_height: float
    warnings: tuple[str, ...]
    simulated: bool
    _shape: Shape

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        warnings = display.counted(len(self.warnings), "warning") if self.warnings else ""
        return display.one_line(self, [display.counted(len(self), "pulse"), warnings])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Return the table that `save` writes, as records."""
        return np.array(as_records(self._table()), dtype, copy=copy)

    def at(self, times: ArrayLike, channel: int = 0) -> Floats:
        """Return the volts of one channel's pulses, without the baseline, at times in seconds."""
        on_channel = self.channel == channel
        width = self._shape.width
        wanted = np.asarray(times, np.float64) / width
        pulse_times = self.time[on_channel] / width
        return sum_of_pulses(self._shape, wanted, pulse_times, self.height[on_channel])

    def to_pandas(self) -> DataFrame:
        """Return the table that `save` writes, with a row for each pulse. This needs pandas."""
        return display.require_pandas().DataFrame(self._table())

    def save(self, path: StrPath) -> None:
        """Write a .csv file with a row for each pulse.

        The columns are ``time_s``, ``height``, ``time_sigma_s`` and ``height_sigma``. There is a
        column ``channel`` too, if any pulse's channel is not 0.
        """
        from firmware_interface.support.writing.rows import suffix_of, write_table

        suffix_of(path, [".csv"])
        write_table(path, self._table(), simulated=self.simulated)

    def _table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"time_s": self.time, "height": self.height}
        table |= {"time_sigma_s": self.time_sigma, "height_sigma": self.height_sigma}
        return table | ({"channel": self.channel} if self.channel.any() else {})
