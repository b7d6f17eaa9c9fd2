"""A bounded mailbox between an acquisition and a consumer that may be slow."""

import threading
from collections import deque

from firmware_interface.model import Gap
from firmware_interface.sources import Block

SKIPPED = "skipped to keep up"  # the cause of a gap that only this listener has

_BLOCK_WEIGHT = 64  # an empty block takes as much memory as this many events


class Listener:
    """Holds the newest blocks, up to ``capacity`` events and reference values.

    What it has to drop becomes a gap with the cause `SKIPPED`. The recording has those events.
    """

    def __init__(self, capacity: float) -> None:
        self._capacity = capacity
        self._changed = threading.Condition()
        self._blocks: deque[Block] = deque()
        self._held = 0
        self._skipped: Gap | None = None
        self._ended = False

    def take(self, timeout: float = 0.0) -> Block | None:
        """Fetch all that has arrived.

        Args:
            timeout: The most seconds to wait if nothing has.

        Returns:
            One block, or None if nothing has arrived. `Acquisition.listen` has an example.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._blocks or self._ended, timeout)
            blocks, skipped = self._blocks, self._skipped
            self._blocks, self._held, self._skipped = deque(), 0, None
        if not blocks:
            return None
        block = Block.concatenate(blocks)
        return block.with_gaps(skipped, *block.events.gaps) if skipped else block

    def put(self, block: Block) -> None:
        """For the acquisition's thread. It never waits for the consumer."""
        with self._changed:
            self._blocks.append(block)
            self._held += block.size + _BLOCK_WEIGHT
            # One record can fill it alone, and must not give way to the empty blocks that follow.
            is_empty = not (len(block.events) or block.reference)
            spared = self._blocks[0].size if is_empty else 0
            while self._held - spared > self._capacity and len(self._blocks) > 1:
                spared = 0
                self._skip(self._blocks.popleft())
            self._changed.notify_all()

    def end(self) -> None:
        """For the acquisition's thread: nothing more will come, so `take` no longer waits."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def _skip(self, block: Block) -> None:
        self._held -= block.size + _BLOCK_WEIGHT
        if block.size:
            earlier = self._skipped.lost if self._skipped else 0
            events = block.events
            if earlier is None or any(gap.lost is None for gap in events.gaps):
                self._skipped = Gap(0, None, SKIPPED)
            else:
                self._skipped = Gap(0, earlier + len(events) + events.lost, SKIPPED)
