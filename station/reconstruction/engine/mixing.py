"""Which channels have to be decoded together, and how their sources follow."""

from dataclasses import dataclass

import numpy as np

from firmware_interface.arrays import Floats

_UNRELATED = 1e-9


@dataclass(frozen=True)
class Group:
    """Channels whose signals are ``gains @ z``. The sources get ``to_sources @ z`` from them."""

    channels: tuple[int, ...]
    gains: Floats  # orthonormal columns
    to_sources: Floats


def groups_of(mixing: Floats) -> tuple[Group, ...]:
    """Split the range of a mixing matrix into the smallest independent groups.

    Channels constrain each other only where the projection onto that range links them. So
    independent channels, and those of an invertible matrix, are each decoded alone.
    """
    inverse = np.linalg.pinv(mixing, rtol=_UNRELATED)
    projection = mixing @ inverse
    linked = np.abs(projection) > _UNRELATED
    while not np.array_equal(wider := linked @ linked, linked):
        linked = wider
    groups = []
    for members in sorted({tuple(np.flatnonzero(row).tolist()) for row in linked} - {()}):
        strengths, directions = np.linalg.eigh(projection[np.ix_(members, members)])
        gains = np.ascontiguousarray(directions[:, strengths > 0.5])
        groups.append(Group(members, gains, inverse[:, members] @ gains))
    return tuple(groups)
