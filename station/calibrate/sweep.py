"""Putting out a signal generator's levels and tones, and reading the board's events at each."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibration.schedule import STEP_COUNT, Range, Setting
from calibration.wording import GIVE_THE_RANGE
from firmware_interface.model import Encoder, Events, format_si
from firmware_interface.sources import Block
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import Progress, progress_between
from station.calibrate import tones
from station.calibrate.driving import SETTLE_PERIODS, Driver, KeptAs
from station.calibrate.on_screen import bandwidth_for_steps, trial_tone
from station.calibrate.selection import Selection
from station.calibrate.survey import DWELLS, ChannelPoll, narrow_range, probe_outward
from station.recording import Recording

SETTINGS_KEY = "calibration"  # under which a kept recording notes its setting

_TONE_PERIODS = 1600  # Nyquist periods for which a tone is measured
_LEVEL_SHARE = 0.2  # of a tone's time, for which a level is measured
_RELAY_SECONDS = 0.04  # for a generator's output to settle, whatever the bandwidth
_NOISE_SHARE = 0.02  # of an interval, by which noise alone may change it from level to level


@dataclass(frozen=True)
class SweepReading:
    """The board's events at one setting.

    Attributes:
        settle: The seconds at the start of the run in which the input was still settling.
        is_check: Whether this is the tone that is not fitted, and checks the result.
    """

    setting: Setting
    settle: float
    is_check: bool
    events: Events

    @classmethod
    def from_recording(cls, recording: Recording) -> SweepReading:
        """Return the reading that a sweep kept, or raise `InputError`."""
        events = recording.between().events
        with suppress(KeyError, TypeError, ValueError):
            noted = recording.settings[SETTINGS_KEY]
            numbers = [float(noted[key]) for key in ("level", "amplitude", "frequency", "settle")]
            level, amplitude, frequency, settle = numbers
            if np.isfinite(numbers).all() and (frequency > 0 or not amplitude):
                setting = Setting(level, amplitude, frequency)
                return cls(setting, settle, bool(noted["check"]), events)
        raise InputError(
            f"{recording.path} does not say what the generator put out. "
            "Keep only the recordings of one calibration in the folder."
        )

    @property
    def settled(self) -> Events:
        """The events that came after the settling."""
        return self.events[int(np.searchsorted(self.events.times, self.settle)) :]


class GeneratorSweep:
    """One calibration's measurements with a generator.

    Call `survey` first. Then call `record_tones` if `sees_input`, or else
    `measure_levels_and_tones`.

    Args:
        driver: The board and its generator.
        selection: The channels whose events count.
        encoder: A nominal circuit of theirs, if there is one.
        volts: The range that the generator may use.
        bandwidth: In Hz, or None if the survey is to find one.
        seconds: How long each tone is measured, or None for the default.
        settle: The wait after each change, or None for the default.
        progress: Called with the share of the measurements that is done.

    Attributes:
        readings: Every measurement so far, the survey's too.
        notes: What the user should know about the measurement.
    """

    def __init__(
        self,
        driver: Driver,
        selection: Selection,
        encoder: Encoder | None,
        volts: Range,
        bandwidth: float | None,
        seconds: float | None,
        settle: float | None,
        progress: Progress,
    ) -> None:
        self.readings: list[SweepReading] = []
        self.notes: list[str] = []
        self._driver = driver
        self._selection = selection
        self._encoder = encoder
        self._volts = volts
        self._bandwidth = bandwidth
        self._seconds = seconds
        self._settle = settle
        self._progress = progress
        self._poll = ChannelPoll(selection)
        self._dwell = 0.0  # the seconds at each level while no bandwidth is known

    @property
    def sees_input(self) -> bool:
        """Whether an oscilloscope records the input beside the events.

        It does so on the events' clock, which also shows the circuit's delays.
        """
        identity = self._driver.board.identity
        return identity.segmented and identity.reference is not None

    def survey(self) -> float:
        """Find the range in which the board works, and return the bandwidth in Hz.

        Raises:
            DeviceError: The board sends no events.
        """
        if self._encoder is None:
            board_works = self._probe()
        else:
            if self._encoder.senses_change and self._bandwidth:  # it is silent at any DC level
                self._rate_at(self._volts.slow_tones(self._bandwidth)[0])
            else:
                self._volts = narrow_range(self._volts, self._encoder, self._rate_at)
            board_works = self._poll.any_has_fired
        if not (board_works and self._bandwidth):
            message = (
                f"The board sent no events from {self._volts.low:g} to {self._volts.high:g} V. "
                "Check its power and the wire to its capture pin, or raise the limit. "
                + GIVE_THE_RANGE
            )
            if self._encoder is None and not self.sees_input:
                message += " A delta modulator needs a nominal profile."
            raise DeviceError(message)
        return self._bandwidth

    def measure_levels_and_tones(self, bandwidth: float) -> None:
        """Add the inner levels, the tones and the check to `readings`."""
        settings = self._volts.tones(bandwidth)
        if not (self._encoder and self._encoder.senses_change):
            intervals = [self._interval_at(level.level) for level in self._volts.inner_levels()]
            # Where the levels change nothing there may be a capacitor, which slow tones show.
            if max(intervals) < (1 + _NOISE_SHARE) * min(intervals):
                settings += self._volts.slow_tones(bandwidth)
        for setting in settings:
            self._rate_at(setting)
        self._rate_at(self._volts.check_tone(bandwidth), is_check=True)

    def record_tones(self, bandwidth: float) -> list[Block]:
        """Play tones that an oscilloscope sees, and return each record's events and input."""
        settle = self._settling(1 / (2 * bandwidth))
        progress = progress_between(self._progress, min(len(self.readings) / STEP_COUNT, 1), 1)
        return tones.play_tones(
            self._driver, self._selection, self._volts, bandwidth, self._seconds, settle, progress
        )

    def _probe(self) -> bool:
        """Find the range, and a bandwidth if need be, with no profile. Tell whether that worked."""
        # An oscilloscope's record is as long as it is, whatever the dwell.
        dwells = DWELLS[:1] if self._driver.board.identity.segmented else DWELLS
        for dwell in dwells:
            self._dwell = dwell
            if working_range := probe_outward(self._volts, self._interval_at):
                self._volts = working_range.volts
                self._bandwidth = self._bandwidth or working_range.bandwidth
                return True
        if not self.sees_input:
            return False
        # A delta modulator answers only an input that moves.
        trial = trial_tone(self._volts, self._driver.records)
        rate = self._rate_at(trial)
        if rate and not self._bandwidth:
            self._bandwidth = bandwidth_for_steps(trial, rate, self._driver.records)
            self.notes.append(
                f"The bandwidth of {format_si(self._bandwidth, 'Hz')} suits the oscilloscope's "
                "records. Give --bandwidth for another."
            )
        return self._poll.any_has_fired

    def _rate_at(self, setting: Setting, is_check: bool = False) -> float:
        """Measure a setting, add it to `readings`, and return the events a second."""
        if self._bandwidth:
            nyquist_period = 1 / (2 * self._bandwidth)
        else:  # the period at which a level lasts for the dwell
            nyquist_period = self._dwell / (_LEVEL_SHARE * _TONE_PERIODS)
        settle = self._settling(nyquist_period)
        duration = self._seconds or _TONE_PERIODS * nyquist_period
        if setting.amplitude:
            run_count = self._driver.runs_for(duration)
            label = "check" if is_check else "tone"
        else:
            duration *= _LEVEL_SHARE
            run_count = 1
            label = "dc"
        kept_as = None
        if not self.sees_input:  # if it does, these runs only find the range, and no fit needs them
            kept_as = KeptAs(label, SETTINGS_KEY, {"check": is_check, "bandwidth": self._bandwidth})
        for _ in range(run_count):
            run = self._driver.measure(setting, settle, duration, self._report_step, kept_as)
            settle_in_run = self._driver.settling_in_run(settle)
            reading = SweepReading(setting, settle_in_run, is_check, run.events)
            self.readings.append(reading)
        return self._poll.count(reading.settled) / (run.seconds - reading.settle)

    def _interval_at(self, level: float) -> float:
        """Measure a DC level, and return the longest interval there."""
        self._rate_at(Setting(level))
        return self._poll.longest_interval(self.readings[-1].settled)

    def _settling(self, nyquist_period: float) -> float:
        if self._settle is None:
            return _RELAY_SECONDS + SETTLE_PERIODS * nyquist_period
        return self._settle

    def _report_step(self, fraction: float, activity: str) -> None:
        # Extra steps to find the range must neither pass the end nor move the bar back.
        self._progress(min((len(self.readings) + fraction) / STEP_COUNT, 1), activity)
