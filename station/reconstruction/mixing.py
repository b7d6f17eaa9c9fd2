"""Which channels must be decoded together, and how the sources follow from them.

The channels' inputs are ``x = A y``, where ``A`` is the mixing matrix and ``y`` are the sources. If
there are more channels than sources, the channels' inputs depend on each other. Channels that are
so linked form a `Group`. Its unknowns are its *components* ``z``: the coordinates of its inputs in
an orthonormal basis. Without a mixing matrix, each channel is a group with one component.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.caching import cached_property

_NEGLIGIBLE = 1e-9  # a relative singular value, or a link between channels, that counts as zero
_ROUNDING = 1e-14  # of the largest entry of a matrix
_TOLERATED_SHARE = 3e-4  # of a source: an error 70 dB under it is always tolerated


@dataclass(frozen=True)
class Group:
    """Channels that are decoded together.

    Attributes:
        channels: Their numbers.
        gains: The channels' inputs are ``gains @ z``. The columns are orthonormal.
        to_sources: The group adds ``to_sources @ z`` to the sources.
        dependent_sources: The sources that are not valid where this group fails.
    """

    channels: tuple[int, ...]
    gains: Floats
    to_sources: Floats
    dependent_sources: Ints

    @property
    def component_count(self) -> int:
        return int(self.gains.shape[1])

    @cached_property
    def fed_sources(self) -> Ints:
        """The sources to which this group adds anything, however little."""
        strengths = np.abs(self.to_sources).max(axis=1)
        return np.flatnonzero(strengths > _ROUNDING * strengths.max())

    @cached_property
    def source_gains(self) -> Floats:
        """For each source, the error that one volt of error in the components causes."""
        return np.asarray(np.linalg.norm(self.to_sources, axis=1))


def unmixing(mixing: Floats) -> Floats:
    """Return the pseudo-inverse ``A⁺``, which takes the channels' inputs to the sources."""
    return np.asarray(np.linalg.pinv(mixing, rtol=_NEGLIGIBLE), np.float64)


def undetermined_shares(mixing: Floats) -> Floats:
    """Return for each source the share of it that lies in the null space of the mixing matrix."""
    shares = np.linalg.norm(np.eye(mixing.shape[1]) - unmixing(mixing) @ mixing, axis=1)
    return np.where(shares > _TOLERATED_SHARE, shares, 0.0)


def linked_channels(mixing: Floats) -> list[list[int]]:
    """Split the channels into the smallest sets that say nothing about each other.

    Channels constrain each other only where the projection ``A A⁺`` links them. So independent
    channels, and those of an invertible matrix, are each decoded alone. A channel that carries no
    source is in no set.
    """
    linked = np.abs(mixing @ unmixing(mixing)) > _NEGLIGIBLE
    while True:  # follow links through other channels, until no new one appears
        wider = linked @ linked
        if np.array_equal(wider, linked):
            break
        linked = wider
    channel_sets = {tuple(np.flatnonzero(row).tolist()) for row in linked}
    return [list(channels) for channels in sorted(channel_sets) if channels]


def groups_of(mixing: Floats) -> tuple[Group, ...]:
    """Return a `Group` for each set of linked channels."""
    return _cached_groups(tuple(map(tuple, mixing.tolist())))


@lru_cache(maxsize=8)  # the GUI asks again for each picture that it draws
def _cached_groups(rows: tuple[tuple[float, ...], ...]) -> tuple[Group, ...]:
    mixing = np.array(rows)
    inverse = unmixing(mixing)
    total_gains = np.linalg.norm(inverse, axis=1)
    groups = []
    for channels in linked_channels(mixing):
        # A projection's eigenvalues are 0 or 1, and the eigenvectors of 1 span its range.
        eigenvalues, eigenvectors = np.linalg.eigh(mixing[channels] @ inverse[:, channels])
        gains = np.ascontiguousarray(eigenvectors[:, eigenvalues > 0.5])
        to_sources = inverse[:, channels] @ gains
        is_dependent = np.linalg.norm(to_sources, axis=1) > _TOLERATED_SHARE * total_gains
        groups.append(Group(tuple(channels), gains, to_sources, np.flatnonzero(is_dependent)))
    return tuple(groups)
