"""The stage after a decoder that undoes each source's coupling capacitor.

`coupling` has the method. Each value needs the decoded values within a *reach* to each side, so
this stage delays a stream by that much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from station.reconstruction import coupling
from station.reconstruction.decoders.base import Piece
from station.reconstruction.task import Task

_MIN_NEW_SHARE = 0.25  # of the reach: less new output is not worth a pass over all that is held


@dataclass
class Uncoupler:
    """A stage that takes a decoder's pieces in order, and gives pieces of the board's input.

    Attributes:
        task: The task, which knows the capacitors.
        held: The decoder's pieces that are still needed.
        sent_count: How many of the held values have been given out already.
    """

    task: Task
    held: list[Piece] = field(default_factory=list)
    sent_count: int = 0

    def push(self, piece: Piece) -> Piece:
        """Add a piece, and return the values that have become final, with that piece's findings."""
        self.held = [*self.held, piece]  # a new list, so that a copy of this stage stays as it is
        reach = math.ceil(self.task.coupling_reach * self.task.rate)
        held_count = sum(len(held.valid) for held in self.held)
        final_count = held_count - reach
        has_enough = (
            final_count >= reach and final_count - self.sent_count >= _MIN_NEW_SHARE * reach
        )
        # A span is one piece, whose ends may lie beyond the events. It waits for the flush.
        if self.task.span or not has_enough:
            return piece[:0]
        whole = _concatenate(self.held)
        output = undo_couplings(self.task, whole)[self.sent_count : final_count]
        dropped_count = max(final_count - reach, 0)
        self.held = [whole[dropped_count:]]
        self.sent_count = final_count - dropped_count
        return output

    def flush(self) -> Piece | None:
        """Return the rest of the values, if any. `push` has already given all the findings."""
        if not self.held:
            return None
        return undo_couplings(self.task, _concatenate(self.held))[self.sent_count :]


def undo_couplings(task: Task, piece: Piece) -> Piece:
    """Return a piece with the capacitors undone, taking it to be a whole record."""
    couplings = task.couplings
    assert couplings
    value = piece.value.copy()
    sigma = None if piece.sigma is None else piece.sigma.copy()
    rows = slice(None)
    is_valid = np.asarray(piece.valid.any(axis=1))
    if task.span and is_valid.any():  # a span may reach beyond the events, so its ends are cut off
        rows = slice(int(is_valid.argmax()), len(value) - int(is_valid[::-1].argmax()))
    for source in np.flatnonzero(couplings.corners).tolist():
        value[rows, source] = couplings.undo(piece.value[rows], source, task.rate)
        if sigma is not None:
            sigma[rows, source] = coupling.uncoupled_sigma(
                sigma[rows, source],
                piece.value[rows, source],
                task.rate,
                couplings.corners[source],
                task.bandwidth,
            )
    return replace(piece, value=value, sigma=sigma)


def _concatenate(pieces: list[Piece]) -> Piece:
    """Join consecutive pieces into one, which has the last one's findings."""
    sigmas = [piece.sigma for piece in pieces if piece.sigma is not None]
    return replace(
        pieces[-1],
        first=pieces[0].first,
        value=np.concatenate([piece.value for piece in pieces]),
        valid=np.concatenate([piece.valid for piece in pieces]),
        sigma=np.concatenate(sigmas) if sigmas else None,
    )
