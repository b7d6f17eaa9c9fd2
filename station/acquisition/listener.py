"""A bounded queue of blocks between an acquisition and a consumer that may be slow."""

import threading
from collections import deque

from firmware_interface.model import Gap
from firmware_interface.sources import Block

SKIPPED = "skipped to keep up"  # the cause of a gap that only this listener has

_BLOCK_WEIGHT = 64  # an empty block takes as much memory as this many events


class Listener:
    """A queue that holds the newest blocks, up to ``capacity`` events and reference values.

    Blocks that must be dropped become a gap with the cause `SKIPPED`. A recording still has them.
    """

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._changed = threading.Condition()
        self._blocks: deque[Block] = deque()
        self._held_size = 0
        self._skipped: Gap | None = None
        self._ended = False

    def take(self, timeout: float = 0.0) -> Block | None:
        """Remove and return all that has arrived, as one block, or None if nothing has.

        `Acquisition.listen` has an example.

        Args:
            timeout: The most seconds to wait for a block.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._blocks or self._ended, timeout)
            blocks, skipped = self._blocks, self._skipped
            self._blocks = deque()
            self._held_size = 0
            self._skipped = None
        if not blocks:
            return None
        block = Block.concatenate(blocks)
        return block.with_gaps(skipped, *block.events.gaps) if skipped else block

    def put(self, block: Block) -> None:
        """Add a block, and drop old ones if need be. This never waits for the consumer."""
        with self._changed:
            self._blocks.append(block)
            self._held_size += block.size + _BLOCK_WEIGHT
            # An oscilloscope's record can exceed the capacity alone. The empty blocks that follow
            # must not push it out, so its size is left out of the first comparison.
            is_empty = not (len(block.events) or block.reference)
            exempt_size = self._blocks[0].size if is_empty else 0
            while self._held_size - exempt_size > self._capacity and len(self._blocks) > 1:
                exempt_size = 0
                self._skip(self._blocks.popleft())
            self._changed.notify_all()

    def end(self) -> None:
        """Note that no more blocks will come, so that `take` no longer waits."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _skip(self, block: Block) -> None:
        """Add a dropped block to the gap that the next `take` reports."""
        self._held_size -= block.size + _BLOCK_WEIGHT
        if block.size:
            lost_earlier = self._skipped.lost if self._skipped else 0
            events = block.events
            if lost_earlier is None or any(gap.lost is None for gap in events.gaps):
                self._skipped = Gap(0, None, SKIPPED)
            else:
                self._skipped = Gap(0, lost_earlier + len(events) + events.lost, SKIPPED)
