"""Which channels have to be decoded together, and how their sources follow."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firmware_interface.model import Floats, Ints
from firmware_interface.support.caching import cached_property

_UNRELATED, _ROUNDING = 1e-9, 1e-14
_FAINT = 3e-4  # of a source: an error 70 dB under it is always tolerated


@dataclass(frozen=True)
class Group:
    """Channels whose signals are ``gains @ z``. The sources get ``to_sources @ z`` from them."""

    channels: tuple[int, ...]
    gains: Floats  # orthonormal columns
    to_sources: Floats
    sources: Ints  # those that are not valid where these channels fail

    @cached_property
    def heard(self) -> Ints:
        """The sources to which these channels add anything."""
        strengths = np.abs(self.to_sources).max(axis=1)
        return np.flatnonzero(strengths > _ROUNDING * strengths.max())

    @cached_property
    def source_gains(self) -> Floats:
        """For each source, how much it takes of an error in these channels."""
        return np.asarray(np.linalg.norm(self.to_sources, axis=1))


def unmixing(mixing: Floats) -> Floats:
    """``A⁺``, which takes the channels' signals to the sources."""
    return np.asarray(np.linalg.pinv(mixing, rtol=_UNRELATED), np.float64)


def unheard(mixing: Floats) -> Floats:
    """For each source, the share of the sources that the channels cannot keep out of it."""
    shares = np.linalg.norm(np.eye(mixing.shape[1]) - unmixing(mixing) @ mixing, axis=1)
    return np.where(shares > _FAINT, shares, 0.0)


def linked_channels(mixing: Floats) -> list[list[int]]:
    """The smallest groups of channels that say nothing about each other.

    Channels constrain each other only where the projection ``A A⁺`` links them. So independent
    channels, and those of an invertible matrix, are each decoded alone.
    """
    linked = np.abs(mixing @ unmixing(mixing)) > _UNRELATED
    while not np.array_equal(wider := linked @ linked, linked):
        linked = wider
    return [list(row) for row in sorted({tuple(np.flatnonzero(r).tolist()) for r in linked} - {()})]


def groups_of(mixing: Floats) -> tuple[Group, ...]:
    """Each group of linked channels, with an orthonormal basis of its part of the range."""
    return _groups_of(tuple(map(tuple, mixing.tolist())))


@lru_cache(maxsize=8)  # the window asks for each picture
def _groups_of(rows: tuple[tuple[float, ...], ...]) -> tuple[Group, ...]:
    mixing = np.array(rows)
    inverse = unmixing(mixing)
    groups, whole = [], np.linalg.norm(inverse, axis=1)
    for members in linked_channels(mixing):
        strengths, directions = np.linalg.eigh(mixing[members] @ inverse[:, members])
        gains = np.ascontiguousarray(directions[:, strengths > 0.5])
        to_sources = inverse[:, members] @ gains
        sources = np.flatnonzero(np.linalg.norm(to_sources, axis=1) > _FAINT * whole)
        groups.append(Group(tuple(members), gains, to_sources, sources))
    return tuple(groups)
