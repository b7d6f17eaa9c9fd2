"""The stage after a decoder that undoes each source's coupling capacitor.

It holds the output back until the window of `coupling` has passed over it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from station.reconstruction import coupling
from station.reconstruction.decoders.base import Piece
from station.reconstruction.task import Task

_LEAST_NEW = 0.25  # of the reach: less new output is not worth a pass over the window


@dataclass
class Uncoupler:
    """Takes a decoder's pieces in order, and gives the input's.

    Attributes:
        held: The pieces that are still needed, of which ``given`` samples have been given out.
    """

    task: Task
    held: list[Piece] = field(default_factory=list)
    given: int = 0

    def push(self, piece: Piece) -> Piece:
        """Return the output that has become final, with this piece's findings."""
        self.held = [*self.held, piece]  # a new list, so that a copy of this stage stays as it is
        reach = math.ceil(self.task.coupling_reach * self.task.rate)
        count = sum(len(each.valid) for each in self.held)
        # A span is one piece, whose ends may lie beyond the events.
        if self.task.span or count < 2 * reach or count - reach - self.given < _LEAST_NEW * reach:
            return piece[:0]
        whole, final = _joined(self.held), count - reach
        output = uncoupled(self.task, whole)[self.given : final]
        dropped = max(final - reach, 0)
        self.held, self.given = [whole[dropped:]], final - dropped
        return output

    def flush(self) -> Piece | None:
        """Return the rest of the output, whose findings have all been given."""
        return uncoupled(self.task, _joined(self.held))[self.given :] if self.held else None


def uncoupled(task: Task, piece: Piece) -> Piece:
    """Return the input for a piece that is taken to be a whole record."""
    value, sigma = piece.value.copy(), None if piece.sigma is None else piece.sigma.copy()
    couplings, part, is_valid = task.couplings, slice(None), np.asarray(piece.valid.any(axis=1))
    assert couplings
    if task.span and is_valid.any():  # it may reach beyond the events
        part = slice(int(is_valid.argmax()), len(value) - int(is_valid[::-1].argmax()))
    for source in np.flatnonzero(couplings.corners).tolist():
        value[part, source] = couplings.undone(piece.value[part], source, task.rate)
        if sigma is not None:
            before, seen = sigma[part, source], piece.value[part, source]
            sigma[part, source] = coupling.uncoupled_sigma(
                before, seen, task.rate, couplings.corners[source], task.bandwidth
            )
    return replace(piece, value=value, sigma=sigma)


def _joined(pieces: list[Piece]) -> Piece:
    sigmas = [each.sigma for each in pieces if each.sigma is not None]
    return replace(
        pieces[-1],
        first=pieces[0].first,
        value=np.concatenate([each.value for each in pieces]),
        valid=np.concatenate([each.valid for each in pieces]),
        sigma=np.concatenate(sigmas) if sigmas else None,
    )
