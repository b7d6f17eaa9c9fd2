"""A record as the paper's problem: the kernels, the space of signals and the samples.

The sources ``y`` reach the channels as ``x = A y``. Projecting onto the range of ``A`` multiplies
the inner products between channels ``i`` and ``j`` by entry ``(i, j)`` of ``A A⁺``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Floats, Samples, require_positive
from firmware_interface.support.errors import InputError
from station.reconstruction.dense.kernels import Kernels, inner_products
from station.reconstruction.dense.operator import Sampling
from station.reconstruction.dense.synthesis import synthesise
from station.reconstruction.mixing import linked_channels, unmixing

MAX_SAMPLES = 6000  # in a group of channels that share sources
MAX_PERIODS = 1_000_000  # Nyquist periods from the first sample to the last

# The sources at times in seconds, of shape (n, sources).
Signal = Callable[[Floats], Floats]


def require_size(count: int, periods: float) -> None:
    """Refuse a record with too many samples in one group, or with too many Nyquist periods."""
    if count > MAX_SAMPLES:
        excess = f"has {count:,} samples, and this method takes {MAX_SAMPLES:,} at most"
    elif periods > MAX_PERIODS:
        excess = (
            f"spans {periods:,.0f} Nyquist periods, and this method takes {MAX_PERIODS:,} at most"
        )
    else:
        return
    raise InputError(f"The record {excess}. Use the method auto, or a shorter piece.")


@dataclass(frozen=True, eq=False)
class Record:
    """Channels of samples, with their mixing matrix ``A``. A group is a list of channel numbers.

    Attributes:
        channels: Each channel's samples, in seconds.
        mixing: The matrix ``A``.
        rate: The Nyquist rate.
        sobolev: Whether point samples are taken as the paper's differences ``x(t_k) - x(t_k-1)``.
            These are flat integrals of ``x'``, so the problem is the usual one for the derivative.
    """

    channels: tuple[Samples, ...]
    mixing: Floats
    rate: float
    sobolev: bool

    @classmethod
    def of(cls, channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None) -> Record:
        """Check the samples and the mixing matrix, and return their record with ``sobolev`` set."""
        matrix = np.eye(len(channels)) if mixing is None else np.asarray(mixing, np.float64)
        if matrix.ndim != 2 or len(matrix) != len(channels) or not np.isfinite(matrix).all():
            raise InputError(
                f"The mixing matrix has shape {matrix.shape} for {len(channels)} channels, or is "
                "not finite. Give a row for each channel and a column for each source."
            )
        for samples in channels:
            if not np.isfinite([samples.start, samples.stop, samples.value]).all():
                raise InputError("A sample's time or value is not finite. Remove it.")
            if (np.diff(samples.stop) <= 0).any():
                raise InputError("The samples' times do not increase. Sort them, each time once.")
        rate = 2 * require_positive("bandwidth", bandwidth)
        return cls(tuple(channels), matrix, rate, sobolev=True)

    def groups(self) -> list[list[int]]:
        """Return the channels that have samples, in groups that say nothing about each other."""
        groups = [
            [channel for channel in linked if len(self.kernels(channel))]
            for linked in linked_channels(self.mixing)
        ]
        return [group for group in groups if group]

    @property
    def size(self) -> tuple[int, float]:
        """The number of samples in the largest group, and the length in Nyquist periods."""
        counts = [sum(len(self.channels[channel]) for channel in group) for group in self.groups()]
        start, stop = self.span
        return max(counts, default=0), (stop - start) * self.rate

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time, in seconds."""
        ends = [
            t
            for samples in self.channels
            if len(samples)
            for t in (samples.start[0], samples.stop[-1])
        ]
        return float(min(ends, default=0)), float(max(ends, default=0))

    def to_periods(self, seconds: Floats) -> Floats:
        """Convert seconds to Nyquist periods after the record's start."""
        return (seconds - self.span[0]) * self.rate

    def is_differenced(self, channel: int) -> bool:
        """Tell whether a channel's samples are points that are taken as differences."""
        return self.sobolev and self.channels[channel].points

    def kernels(self, channel: int) -> Kernels:
        samples = self.channels[channel]
        start, stop = self.to_periods(samples.start), self.to_periods(samples.stop)
        if self.is_differenced(channel):
            return Kernels(stop[:-1], stop[1:])
        if samples.shape is not None:
            return Kernels(
                start, stop, 0, samples.shape * self.rate, samples.kernel_energy * self.rate
            )
        return Kernels(start, stop, samples.leak / self.rate)

    def operator(self, group: list[int]) -> Sampling:
        """Return ``S`` for a group. Its samples come one channel after another."""
        projector = self.mixing @ unmixing(self.mixing)
        kernels = [self.kernels(channel) for channel in group]
        edges = np.cumsum([0, *map(len, kernels)])
        gram = np.empty((edges[-1], edges[-1]))
        for i, j in zip(*np.triu_indices(len(group)), strict=True):
            block = inner_products(kernels[i], kernels[j])
            block *= projector[group[i], group[j]]
            gram[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
            gram[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
        return Sampling(gram, np.concatenate([part.energy for part in kernels]))

    def samples(self, group: list[int]) -> Floats:
        """Return a group's samples ``s``, scaled for time in Nyquist periods."""
        sequences = []
        for channel in group:
            samples = self.channels[channel]
            value = samples.value if samples.points else samples.value * self.rate
            sequences.append(np.diff(value) if self.is_differenced(channel) else value)
        return np.concatenate(sequences)

    def minus(self, signal: Signal) -> Record:
        """Return the record whose samples are ``s - S u0``, for the signal ``u0``."""
        channels = (self._channel_minus(channel, signal) for channel in range(len(self.channels)))
        return replace(self, channels=tuple(channels))

    def _channel_minus(self, channel: int, signal: Signal) -> Samples:
        samples = self.channels[channel]

        def channel_input(seconds: Floats) -> Floats:
            return np.asarray(signal(seconds) @ self.mixing[channel])

        if not len(samples):
            return samples
        if samples.points:
            return replace(samples, value=samples.value - channel_input(samples.stop))
        integrals = self.kernels(channel).sample(
            lambda t: channel_input(self.span[0] + t / self.rate)
        )
        return replace(samples, value=samples.value - integrals / self.rate)

    def sources(self, group: list[int], amplitudes: Floats, seconds: Floats) -> Floats:
        """Return ``A⁺ Σ a_k g̃_k`` for a group's amplitudes, with a column for each source.

        Differences leave a constant open. It is set to fit the points best.
        """
        if not self.is_differenced(group[0]):
            return self._synthesise(group, amplitudes, seconds)
        channels = [self.channels[channel] for channel in group]
        point_times = np.concatenate([points.stop for points in channels])
        values = self._synthesise(group, amplitudes, np.concatenate([point_times, seconds]))
        at_points, wanted = values[: len(point_times)], values[len(point_times) :]
        gains = np.repeat(self.mixing[group], [len(points) for points in channels], axis=0)
        residuals = np.concatenate([points.value for points in channels])
        residuals -= np.vecdot(gains, at_points)
        constant: Floats = unmixing(gains) @ residuals
        return wanted + constant

    def _synthesise(self, group: list[int], amplitudes: Floats, seconds: Floats) -> Floats:
        kernels_by_channel = [self.kernels(channel) for channel in group]
        borders = np.cumsum([len(kernels) for kernels in kernels_by_channel[:-1]], dtype=int)
        times = self.to_periods(seconds)
        inputs = [
            synthesise(kernels, part, times, integrated=self.is_differenced(group[0]))
            for kernels, part in zip(kernels_by_channel, np.split(amplitudes, borders), strict=True)
        ]
        return np.column_stack(inputs) @ unmixing(self.mixing)[:, group].T
