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
    """Refuse so many samples in one group, or so many Nyquist periods, if they pass a limit."""
    if count > MAX_SAMPLES:
        excess = f"has {count:,} samples, and this method takes {MAX_SAMPLES:,} at most"
    elif periods > MAX_PERIODS:
        excess = f"spans {periods:.3g} Nyquist periods, and this method takes {MAX_PERIODS:,}"
    else:
        return
    raise InputError(f"The record {excess}. Use the method auto, or a shorter piece.")


@dataclass(frozen=True, eq=False)
class Record:
    """Channels of samples, their mixing matrix ``A``, and their Nyquist rate.

    With ``sobolev``, point samples are taken as the paper's differences ``x(t_k) - x(t_k-1)``.
    These are flat integrals of ``x'``, so the problem is the usual one for the derivative.
    """

    channels: tuple[Samples, ...]
    mixing: Floats
    rate: float
    sobolev: bool

    @classmethod
    def of(cls, channels: Sequence[Samples], bandwidth: float, mixing: ArrayLike | None) -> Record:
        """Check that the parts agree. Point samples are set in the Sobolev space."""
        matrix = np.eye(len(channels)) if mixing is None else np.asarray(mixing, np.float64)
        if matrix.ndim != 2 or len(matrix) != len(channels) or not np.isfinite(matrix).all():
            raise InputError(
                f"The mixing matrix has shape {matrix.shape} for {len(channels)} channels, or is "
                "not finite. Give a row a channel and a column a source."
            )
        for samples in channels:
            if not np.isfinite([samples.start, samples.stop, samples.value]).all():
                raise InputError("A sample's time or value is not finite. Remove it.")
            if (np.diff(samples.stop) <= 0).any():
                raise InputError("The samples' times do not increase. Sort them, each time once.")
        rate = 2 * require_positive("bandwidth", bandwidth)
        return cls(tuple(channels), matrix, rate, sobolev=True)

    def groups(self) -> list[list[int]]:
        """The channels that say something, in groups that say nothing about each other."""
        used = ([i for i in own if len(self.kernels(i))] for own in linked_channels(self.mixing))
        return list(filter(None, used))

    @property
    def size(self) -> tuple[int, float]:
        """The samples of its largest group, and its length in Nyquist periods."""
        count = max((sum(len(self.channels[i]) for i in g) for g in self.groups()), default=0)
        first, last = self.span
        return count, (last - first) * self.rate

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last time, in seconds."""
        ends = [t for own in self.channels if len(own) for t in (own.start[0], own.stop[-1])]
        return float(min(ends, default=0)), float(max(ends, default=0))

    def periods(self, seconds: Floats) -> Floats:
        """Times in Nyquist periods from the record's start."""
        return (seconds - self.span[0]) * self.rate

    def differenced(self, channel: int) -> bool:
        return self.sobolev and self.channels[channel].points

    def kernels(self, channel: int) -> Kernels:
        samples = self.channels[channel]
        start, stop = self.periods(samples.start), self.periods(samples.stop)
        if self.differenced(channel):
            return Kernels(stop[:-1], stop[1:])
        if samples.shape is not None:
            return Kernels(
                start, stop, 0, samples.shape * self.rate, samples.kernel_energy * self.rate
            )
        return Kernels(start, stop, samples.leak / self.rate)

    def operator(self, group: list[int]) -> Sampling:
        """``S`` for a group of channels, their samples one channel after another."""
        projector = self.mixing @ unmixing(self.mixing)
        kernels = [self.kernels(channel) for channel in group]
        edges = np.cumsum([0, *map(len, kernels)])
        gram = np.empty((edges[-1], edges[-1]))
        for i, j in zip(*np.triu_indices(len(group)), strict=True):
            block = inner_products(kernels[i], kernels[j])
            block *= projector[group[i], group[j]]
            gram[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
            gram[edges[j] : edges[j + 1], edges[i] : edges[i + 1]] = block.T
        return Sampling(gram, np.concatenate([own.energy for own in kernels]))

    def samples(self, group: list[int]) -> Floats:
        """``s``, with time in Nyquist periods."""
        sequences = []
        for channel in group:
            own = self.channels[channel]
            value = own.value if own.points else own.value * self.rate
            sequences.append(np.diff(value) if self.differenced(channel) else value)
        return np.concatenate(sequences)

    def less(self, signal: Signal) -> Record:
        """The record whose samples are ``s - S u0``."""
        return replace(
            self, channels=tuple(self._less(i, signal) for i in range(len(self.channels)))
        )

    def _less(self, channel: int, signal: Signal) -> Samples:
        own = self.channels[channel]

        def seen(seconds: Floats) -> Floats:
            return np.asarray(signal(seconds) @ self.mixing[channel])

        if not len(own):
            return own
        if own.points:
            return replace(own, value=own.value - seen(own.stop))
        integrals = self.kernels(channel).sample(lambda t: seen(self.span[0] + t / self.rate))
        return replace(own, value=own.value - integrals / self.rate)

    def sources(self, group: list[int], amplitudes: Floats, seconds: Floats) -> Floats:
        """``A⁺ Σ a_k g̃_k``. In the Sobolev space the constant is the one that fits best."""
        if not self.differenced(group[0]):
            return self._synthesise(group, amplitudes, seconds)
        points = [self.channels[channel] for channel in group]
        times = np.concatenate([*(own.stop for own in points), seconds])
        values = self._synthesise(group, amplitudes, times)
        gains = np.repeat(self.mixing[group], [len(own) for own in points], axis=0)
        missed = np.concatenate([own.value for own in points])
        missed -= np.vecdot(gains, values[: len(gains)])
        constant: Floats = unmixing(gains) @ missed
        return values[len(gains) :] + constant

    def _synthesise(self, group: list[int], amplitudes: Floats, seconds: Floats) -> Floats:
        kernels = [self.kernels(channel) for channel in group]
        shares = np.split(amplitudes, np.cumsum([len(own) for own in kernels[:-1]], dtype=int))
        times, integrated = self.periods(seconds), self.differenced(group[0])
        channels = [
            synthesise(own, share, times, integrated=integrated)
            for own, share in zip(kernels, shares, strict=True)
        ]
        return np.column_stack(channels) @ unmixing(self.mixing)[:, group].T
