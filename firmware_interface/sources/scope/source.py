"""An oscilloscope's runs: one record after another, with a gap after each.

A run's first record starts at zero. The oscilloscope has no clock that outlasts a record, so the
host's clock places each later one. A record that fails is a gap with its own cause, and is taken
again.

Each `read` does one step of the cycle: arm, wait for the trigger, fetch the record.
"""

import time
import weakref
from dataclasses import dataclass, replace

from firmware_interface.instruments.instrument import NoAnswer
from firmware_interface.instruments.oscilloscopes.scpi import Oscilloscope, Replaced
from firmware_interface.instruments.oscilloscopes.transfers import ChannelRecord
from firmware_interface.model import Gap, Profile
from firmware_interface.protocol import Cause, Identity, ProtocolError, Reference
from firmware_interface.sources.base import Block, RecordsTaken, Source, empty_block
from firmware_interface.sources.board import RETRY_INTERVAL
from firmware_interface.sources.scope.advice import TooCoarse, require_fine_enough, warnings_for
from firmware_interface.sources.scope.records import TIMER_HZ, ScopeRecord
from firmware_interface.sources.scope.wiring import read_address
from firmware_interface.support.errors import DeviceError, warn

_POLL = 0.01  # s
# A *screen* is the time that a record lasts. A trigger is first forced this many seconds after half
# a screen, since the oscilloscope may ignore an earlier one.
_FIRST_FORCING_DELAY = 0.2
_TRIGGER_TIMEOUT = 5.0  # s, unless the address gives ``wait``
_TIMEOUT_SCREENS = 4  # screens that are added to that, since forcing is tried ever more rarely
_START_TIMEOUT = 7.0  # s for which `start` waits; enough to report a missing trigger
# The shortest gap between records, as a share of one. A simulated oscilloscope can outrun the
# host's clock.
_MIN_PAUSE_SHARE = 0.25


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
        was_busy: Whether the oscilloscope has reported, since then, that it is acquiring.
    """

    since: float
    force_after: float
    was_busy: bool = False


class ScopeBoard(Source):
    """The source for an address such as ``scope://RESOURCE?events=CH2&input=CH1``."""

    def __init__(self, address: str, profile: Profile | None = None) -> None:
        super().__init__(address)
        self._wiring = wiring = read_address(address, profile)
        self._profile = profile
        self._scope = Oscilloscope(wiring.resource, wiring.channels, wiring.dialect, wiring.timeout)
        # The settings go back also if a script ends without closing this.
        self._put_back = weakref.finalize(self, self._scope.close)
        self._warned_subjects: set[str] = set()
        self._armed: _Armed | None = None
        self._unread: list[Block] = []
        self._now = 0.0
        # On the host's clock: the run's zero, the end of the last record, and the last failure.
        self._run_started_at = self._finished_at = self._failed_at = 0.0
        fields = f"{self._scope.identity},,".split(",")  # padded, in case some are missing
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
        """Take the first record, so that whatever is wrong with the bench is reported at once.

        A record that takes long is left to `read`, since a run cannot be stopped while it starts.
        """
        self._require_running(False)
        self._now = 0.0
        self.trouble = None
        self.records = None
        self._scope.prepare()
        self._arm()
        deadline = time.monotonic() + _START_TIMEOUT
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
            blocks.append(self._gap_block(self.trouble))
        self._running = False
        return Block.concatenate([*blocks, self._empty_block()])

    def close(self) -> None:
        self._running = False
        self._put_back()

    def _step(self, timeout: float) -> Block:
        """Do the next step towards a record, and return the record, a gap or an empty block."""
        if self.trouble:
            self._now = max(self._now, time.monotonic() - self._run_started_at)
        if self._armed:
            if record := self._poll():
                return self._place_in_run(record)
        elif not self.trouble:
            return self._begin_next_record()
        elif time.monotonic() - self._failed_at > RETRY_INTERVAL:
            self._scope.prepare()  # it may have been switched off meanwhile
            self._arm()
        time.sleep(min(timeout, _POLL))
        return self._empty_block()

    def _begin_next_record(self) -> Block:
        """Arm for the next record, and report that nothing was seen since the last."""
        assert self.records
        earliest = self._now + _MIN_PAUSE_SHARE * self.records.seconds
        self._now = max(earliest, time.monotonic() - self._run_started_at)
        self._arm()
        return self._gap_block(Cause.PAUSE)

    def _arm(self) -> None:
        self._armed = None  # in case arming fails
        self._scope.arm()
        self._armed = _Armed(
            time.monotonic(), self._scope.screen_seconds / 2 + _FIRST_FORCING_DELAY
        )

    def _poll(self) -> ScopeRecord | None:
        """Return the record if it is complete. Otherwise force a trigger if one is due."""
        armed = self._armed
        assert armed
        waited = time.monotonic() - armed.since
        if self._scope.has_finished():
            may_be_stale = not armed.was_busy and waited < self._scope.dialect.stale_seconds
            return None if may_be_stale else self._read_record()
        armed.was_busy = True
        self._require_trigger_in_time(waited)
        if self._wiring.forces_trigger and waited > armed.force_after:
            # Force ever more rarely, since some models start the record anew at each forcing.
            self._scope.force()
            armed.force_after = 2 * waited
        return None

    def _read_record(self) -> ScopeRecord:
        self._armed = None
        self._finished_at = time.monotonic()
        record = ScopeRecord.of(self._fetch(), self._wiring)
        # A pin that has shown both signs is read as signed from here on, even if it shows one.
        pins = tuple(pin_record.pin for pin_record in record.pins)
        self._wiring = replace(self._wiring, pins=pins)
        require_fine_enough(record, self._profile)
        return record

    def _require_trigger_in_time(self, waited: float) -> None:
        wiring = self._wiring
        timeout = (wiring.wait or _TRIGGER_TIMEOUT) + _TIMEOUT_SCREENS * self._scope.screen_seconds
        if waited <= timeout:
            return
        if wiring.forces_trigger:
            advice = "Forcing one did not help. Set it to trigger on the pin's edges."
        else:
            advice = (
                "Check its trigger's source and level, give a longer wait=, or leave out "
                "trigger=normal."
            )
        raise NoTrigger(
            f"The oscilloscope at {wiring.resource} got no trigger in {timeout:.3g} s. {advice}"
        )

    def _fetch(self) -> dict[int, ChannelRecord]:
        try:
            return self._scope.fetch()
        except ProtocolError:  # the record is still there, and a second reading may be whole
            return self._scope.fetch()

    def _place_in_run(self, record: ScopeRecord) -> Block:
        """Return a record as the run's next block, at the time that the host's clock gives it."""
        for subject, message in warnings_for(record, self._wiring.input, self._profile).items():
            if subject not in self._warned_subjects:
                self._warned_subjects.add(subject)
                warn(message)
        count = self.records.count if self.records else 0
        if count:
            self._now = max(self._now, self._finished_at - record.seconds - self._run_started_at)
        else:
            self._run_started_at = self._finished_at - record.seconds
        block = record.block(self._now)
        if self.trouble:
            block = block.with_gaps(Gap(0, None, str(self.trouble)), *block.events.gaps)
        self._now = block.now
        self.trouble = None
        rate = len(block.events) / record.seconds
        self.records = RecordsTaken(
            count + 1, record.seconds, 1 / record.step, rate, record.resolution
        )
        return block

    def _fail(self, error: DeviceError) -> Block:
        """Note a failed record as ``trouble``. Its gap is reported with the next good record."""
        if not self.trouble:
            warn(str(error))
        self.trouble = _CAUSES.get(type(error), Cause.UNPLUGGED)
        self._failed_at = time.monotonic()
        if self._armed and isinstance(error, NoTrigger) and not self._wiring.forces_trigger:
            self._armed = replace(self._armed, since=self._failed_at)  # it may yet come
        else:
            self._armed = None
        return self._empty_block()

    def _empty_block(self) -> Block:
        return empty_block(self.identity, self._now)

    def _gap_block(self, cause: str) -> Block:
        return self._empty_block().with_gaps(Gap(0, None, str(cause)))
