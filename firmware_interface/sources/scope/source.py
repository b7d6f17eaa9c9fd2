"""An oscilloscope's runs: one record after another, with a gap after each.

A run's first record starts at zero. The oscilloscope has no clock that outlasts a record, so the
host's places each later one. A record that fails is a gap with its own cause, and is taken again.
"""

import time
import weakref
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.instruments.instrument import NoAnswer
from firmware_interface.instruments.oscilloscopes.scpi import Oscilloscope, Replaced
from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.model import Events, Gap, Profile
from firmware_interface.protocol import Cause, Identity, ProtocolError, Reference
from firmware_interface.sources.base import Block, RecordsTaken, Source
from firmware_interface.sources.board import RETRY
from firmware_interface.sources.scope.advice import TooCoarse, require_fine_enough, warnings_for
from firmware_interface.sources.scope.probes import read_address
from firmware_interface.sources.scope.records import TIMER_HZ, ScopeRecord
from firmware_interface.support.errors import DeviceError, warn

_POLL = 0.01  # s
_FIRST_FORCING = 0.2  # s after half a screen, which a trigger may need to be heard at all
_WAIT = 5.0  # s for a trigger
_STARTING = 7.0  # s for the first record, or for the word that no trigger came
_SCREENS = 4  # that a record may take besides, since forcing is tried ever more rarely
_LEAST_PAUSE = 0.25  # of a record; a simulated oscilloscope can outrun the host's clock


class NoTrigger(DeviceError):
    """The oscilloscope was armed, and finished no record in time."""


_CAUSES: dict[type[DeviceError], str] = {
    NoTrigger: "no trigger",
    TooCoarse: "sample rate too low",
    NoAnswer: Cause.SILENCE,
    ProtocolError: Cause.DAMAGE,
}


@dataclass
class _Armed:
    """A record that is awaited.

    Attributes:
        since: The host's time of arming.
        force_after: The seconds from then at which the trigger is next forced.
        was_busy: Whether the oscilloscope has shown that it took the order.
    """

    since: float
    force_after: float
    was_busy: bool = False


class ScopeBoard(Source):
    """``scope://RESOURCE?events=CH2&input=CH1``."""

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address)
        self._wiring = wiring = read_address(address, profile)
        self._profile = profile
        self._scope = Oscilloscope(wiring.resource, wiring.channels, wiring.dialect, wiring.timeout)
        # The settings go back also if a script ends without closing this.
        self._put_back = weakref.finalize(self, self._scope.close)
        self._told: set[str] = set()
        self._armed: _Armed | None = None
        self._unread: list[Block] = []
        self._now = 0.0
        # On the host's clock: the run's zero, the end of the last record, and the last failure.
        self._zero = self._finished_at = self._failed_at = 0.0
        fields = f"{self._scope.identity},,".split(",")
        model, serial = (field.strip(" \0") for field in fields[1:3])
        self.identity = Identity(
            timer_hz=TIMER_HZ,
            channels=len(wiring.pins),
            name=f"{model or 'oscilloscope'} {','.join(str(pin.probe) for pin in wiring.pins)}",
            serial=serial,
            simulated="simulated" in self._scope.identity.lower(),
            segmented=True,
            reference=Reference(period=0, format="f32") if wiring.input else None,
        )

    def start(self) -> None:
        """Take the first record, so that whatever is wrong with the bench is said at once.

        One that takes long is left to `read`, since a run cannot be stopped while it starts.
        """
        self._require_running(False)
        self._now, self.trouble, self.records = 0.0, None, None
        self._scope.prepare()
        self._arm()
        deadline = time.monotonic() + _STARTING
        while not self.records and time.monotonic() < deadline:
            self._unread = [self._step(_POLL)]
        self._running = True

    def read(self, timeout: float = 0.1) -> Block:
        self._require_running(True)
        if self._unread:
            return self._unread.pop()
        try:
            return self._step(timeout)
        except DeviceError as error:
            if isinstance(error, Replaced) or not self.records:
                raise
            return self._fail(error)

    def stop(self) -> Block:
        blocks, self._unread = self._unread, []
        if self._running and self.trouble:
            blocks.append(self._nothing(self.trouble))
        self._running = False
        return Block.concatenate([*blocks, self._nothing()])

    def close(self) -> None:
        self._running = False
        self._put_back()

    def _step(self, timeout: float) -> Block:
        """Do the next thing towards a record."""
        if self.trouble:
            self._now = max(self._now, time.monotonic() - self._zero)
        if self._armed:
            if record := self._poll():
                return self._placed(record)
        elif not self.trouble:
            return self._pause()
        elif time.monotonic() - self._failed_at > RETRY:
            self._scope.prepare()  # it may have been switched off meanwhile
            self._arm()
        time.sleep(min(timeout, _POLL))
        return self._nothing()

    def _pause(self) -> Block:
        """Arm for the next record, and report that nothing was seen since the last."""
        assert self.records
        earliest = self._now + _LEAST_PAUSE * self.records.seconds
        self._now = max(earliest, time.monotonic() - self._zero)
        self._arm()
        return self._nothing(Cause.PAUSE)

    def _arm(self) -> None:
        self._armed = None
        self._scope.arm()
        self._armed = _Armed(time.monotonic(), self._scope.screen_seconds / 2 + _FIRST_FORCING)

    def _poll(self) -> ScopeRecord | None:
        """Return the record if it is complete, and otherwise help it along."""
        scope, armed = self._scope, self._armed
        assert armed
        waited = time.monotonic() - armed.since
        if scope.has_finished():
            if not armed.was_busy and waited < scope.dialect.stale:
                return None
            self._armed, self._finished_at = None, time.monotonic()
            record = ScopeRecord.of(self._fetch(), self._wiring)
            # A pin that has shown both signs is read so from now on, also where it shows one.
            self._wiring = replace(self._wiring, pins=tuple(each.pin for each in record.pins))
            require_fine_enough(record, self._profile)
            return record
        armed.was_busy = True
        if waited > (limit := (self._wiring.wait or _WAIT) + _SCREENS * scope.screen_seconds):
            advice = "Check its trigger's source and level, give a longer wait=, or leave out "
            advice += "trigger=normal."
            if self._wiring.forces:
                advice = "Forcing one did not help. Set it to trigger on the pin's edges."
            raise NoTrigger(
                f"The oscilloscope at {self._wiring.resource} got no trigger in {limit:.3g} s. "
                + advice
            )
        if self._wiring.forces and waited > armed.force_after:
            # Ever more rarely, since some models start the record anew at each forcing.
            scope.force()
            armed.force_after = 2 * waited
        return None

    def _fetch(self) -> dict[int, ChannelRecord]:
        try:
            return self._scope.fetch()
        except ProtocolError:  # the record is still there, and a second reading may be whole
            return self._scope.fetch()

    def _placed(self, record: ScopeRecord) -> Block:
        for subject, message in warnings_for(record, self._wiring.input, self._profile).items():
            if subject not in self._told:
                self._told.add(subject)
                warn(message)
        if count := self.records.count if self.records else 0:
            self._now = max(self._now, self._finished_at - record.seconds - self._zero)
        else:
            self._zero = self._finished_at - record.seconds
        block = record.block(self._now)
        if self.trouble:
            block = block.with_gaps(Gap(0, None, str(self.trouble)), *block.events.gaps)
        self._now, self.trouble = block.now, None
        rate = len(block.events) / record.seconds
        self.records = RecordsTaken(
            count + 1, record.seconds, 1 / record.step, rate, record.resolution
        )
        return block

    def _fail(self, error: DeviceError) -> Block:
        if not self.trouble:
            warn(str(error))
        self.trouble = _CAUSES.get(type(error), Cause.UNPLUGGED)
        self._failed_at = time.monotonic()
        if self._armed and isinstance(error, NoTrigger) and not self._wiring.forces:
            self._armed = replace(self._armed, since=self._failed_at)  # it may yet come
        else:
            self._armed = None
        return self._nothing()

    def _nothing(self, *causes: str) -> Block:
        """Return a block with no events, and a gap for each cause."""
        channel = np.zeros(0, np.uint8) if self.identity.channels > 1 else None
        gaps = tuple(Gap(0, None, str(cause)) for cause in causes)
        events = Events(np.zeros(0, np.int64), 1 / TIMER_HZ, np.zeros(0, np.int8), channel, gaps)
        return Block(events, None, self._now)
