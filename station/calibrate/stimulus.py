"""The routine with a board's own stimulus. The input is what its reference channel measures.

A generator's tones that an oscilloscope sees are played and fitted in the same way.
So the stimulus's filter, its gain and its distortion do not matter. The ADC's gain and offset do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration import Setting, schedule
from calibration.fits.options import require_model
from firmware_interface.model import Floats, Gap, Profile, Waveform, format_si, require_positive
from firmware_interface.protocol import Identity, StimulusRange
from firmware_interface.sources import Block
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection, Run
from station.acquisition.records import with_averaged_reference
from station.calibrate.channels import Result, calibrate_channels, with_remarks
from station.calibrate.driving import Driver, driving, require_times
from station.calibrate.on_screen import range_on_screen
from station.calibrate.result import Origin
from station.calibrate.routines import KnownInput, gains_of
from station.calibrate.selection import Channels, Selection, select_channels
from station.calibrate.survey import (
    DWELLS,
    LONGEST_INTERVAL,
    ChannelPoll,
    WorkingRange,
    find_range,
)
from station.recording import Recording

_KEY = "own_stimulus"  # in a recording's settings
_LEVEL_PERIODS, _TONE_PERIODS, _SETTLE_PERIODS = 80, 1200, 20  # Nyquist periods
_OVERSAMPLING = 10  # of the fastest tone by the reference, at least
_LEAST_SPAN = 0.02  # V
_LEAST_GAIN = 0.2  # from the stimulus to the reference, at DC
_SURVEYING, _MEASURING = 0.25, 0.7  # of the progress, at their ends


@long_job
def calibrate_with_board(
    connection: Connection,
    nominal: Profile | None = None,
    *,
    bandwidth: float | None = None,
    limit: float | None = None,
    lowest: float | None = None,
    seconds: float | None = None,
    settle: float | None = None,
    channel: Channels = None,
    keep: StrPath | None = None,
    model: str = "auto",
    progress: Progress = quietly,
) -> Result:
    """Calibrate a board from its own stimulus, as its own ADC measures it.

    DC levels find the range in which the encoder works, and tones over that range are fitted. The
    stimulus is switched off however this ends.

    Args:
        connection: The board, which must not be running.
        nominal: The values to start from; the connection's profile, or none, if left out.
        bandwidth: In Hz; the profile's if left out, or else what the event rate allows.
        limit: The highest voltage to put out; the board's highest if left out.
        lowest: The lowest; ``-limit`` if left out. Both are kept within the board's range.
        seconds: How long each tone is measured; 1,200 Nyquist periods if left out.
        settle: The wait after each change; 20 Nyquist periods if left out.
        channel: A channel's number, or several; all if left out.
        keep: A new folder for a recording of each tone, for `calibrate_from_measurements`.
        model: ``auto`` adds the terms that the data support, and ``plain`` adds none.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        The calibrated profile, with its table, notes and warnings. Its volts are the ADC's.
        For several channels it is a `ChipCalibration`.

    Raises:
        InputError: The board has no stimulus or no reference, the limits leave no room, or
            ``keep`` exists.
        DeviceError: The board sends no events, or its ADC does not see the stimulus.

    Example:
        >>> import station
        >>> with station.connect("sim://pico?clock=virtual&mismatch=0.2") as board:
        ...     result = station.calibrate_with_board(board, seconds=0.02)
        >>> result.snr_before < 30 < 50 < result.snr_after
        True
    """
    identity, nominal = connection.identity, nominal or connection.profile
    require_model(model)
    selection = _selected(identity, nominal, channel)
    bandwidth = nominal.bandwidth if bandwidth is None and nominal else bandwidth
    if bandwidth is not None:
        require_positive("bandwidth", bandwidth)
    require_times(seconds, settle)

    def playing(fraction: float, activity: str) -> None:
        progress(_SURVEYING + (_MEASURING - _SURVEYING) * fraction, activity)

    with driving(connection, "board", selection, keep) as driver:
        bench = _Bench(driver, selection, settle, progress)
        low, high = _allowed(bench.stimulus, limit, lowest)
        if bandwidth and nominal and any(each.senses_change for each in nominal.channels):
            span = WorkingRange(low, high, 1 / (2 * bandwidth))  # no DC level would show a range
        else:
            span = bench.survey(low, high, bandwidth)
        notes = [f"The tones were set within {span.low:.3g} to {span.high:.3g} V."]
        if bandwidth is None:
            bandwidth = min(span.bandwidth, float(f"{_fastest(driver):.2g}"))
            notes.append(
                f"The bandwidth of {format_si(bandwidth, 'Hz')} is what the event rate allows "
                "there. Give --bandwidth for another."
            )
        volts = schedule.Range(span.low, span.high)
        blocks = play_tones(driver, selection, volts, bandwidth, seconds, settle, playing)

    def fitting(fraction: float, activity: str) -> None:
        progress(_MEASURING + (1 - _MEASURING) * fraction, activity)

    source = driver.folder.name if driver.folder else ""
    result = fit_tones(blocks, identity, selection, bandwidth, source, model, fitting)
    progress(1.0, "Calibrated")
    return with_remarks(result, before=notes)


def calibrate_from_tones(
    recordings: Sequence[Recording],
    nominal: Profile | None,
    channel: Channels,
    progress: Progress,
    bandwidth: float | None = None,
    model: str = "auto",
) -> Result:
    """Repeat the fit of `calibrate_with_board` on the recordings that it kept."""
    first, blocks = recordings[0], []
    nominal = nominal or first.profile
    for recording in recordings:
        try:
            keys = recording.settings[_KEY]
            blocks.append(_usable(recording.between(float(keys["settle"])), first.identity))
            kept_bandwidth, kept_channel = float(keys["bandwidth"]), keys["channel"]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{recording.path} is not of a board's own stimulus, as {first.path.name} is. "
                "Keep only the recordings of one calibration in the folder."
            ) from error
    selection = _selected(first.identity, nominal, kept_channel if channel is None else channel)
    bandwidth = bandwidth or (nominal and nominal.bandwidth) or kept_bandwidth
    source = first.path.resolve().parent.name
    return fit_tones(blocks, first.identity, selection, bandwidth, source, model, progress)


def is_of_own_stimulus(recording: Recording) -> bool:
    return _KEY in recording.settings


@dataclass(frozen=True)
class _Bench:
    """The board while its stimulus is ours."""

    driver: Driver
    selection: Selection
    settle: float | None
    progress: Progress

    @property
    def stimulus(self) -> StimulusRange:
        assert self.driver.board.identity.stimulus
        return self.driver.board.identity.stimulus

    def survey(self, low: float, high: float, bandwidth: float | None) -> WorkingRange:
        readings: list[tuple[float, float]] = []  # the volts that were set, and those measured
        active: set[int] = set()
        poll, numbers = ChannelPoll(self.selection), self.selection.numbers

        def interval_at(level: float) -> float:
            done = _SURVEYING * (1 - 0.9 ** len(readings))
            settle = dwell / 4 if self.settle is None else self.settle
            run = self.driver.measure(
                Setting(level), settle, dwell, lambda _, doing: self.progress(done, doing)
            )
            block = _settled(run, settle)
            assert block.reference
            readings.append((level, float(block.reference.value.mean())))
            active.update(np.unique(block.events.channel_numbers).tolist())
            return poll.longest_interval(block.events)

        period = 1 / (2 * bandwidth) if bandwidth else 0.0
        for dwell in (_LEVEL_PERIODS * period,) if bandwidth else DWELLS:  # noqa: B007
            span = find_range(low, high, interval_at, LONGEST_INTERVAL * period)
            _require_wired(*np.transpose(readings))
            if span:
                return span
        advice = "Check its power and the wire to its capture pin."
        if others := active - set(numbers):
            advice = f"Channel {min(others)} has some: pick it with --channel."
        silent = f"Channel {numbers[0]}" if len(numbers) == 1 else "The channels"
        raise DeviceError(f"{silent} sent too few events from {low:g} to {high:g} V. {advice}")


def play_tones(
    driver: Driver,
    selection: Selection,
    volts: schedule.Range,
    bandwidth: float,
    seconds: float | None,
    settle: float | None,
    progress: Progress,
) -> list[Block]:
    """Put out tones over a range, and return the settled events and reference of each run."""
    identity, period = driver.board.identity, 1 / (2 * bandwidth)
    top = min(bandwidth, _fastest(driver))
    slowest = identity.stimulus.slowest if identity.stimulus else 0.0
    settle = _SETTLE_PERIODS * period if settle is None else settle
    seconds = seconds or _TONE_PERIODS * period
    if identity.segmented:
        trial = volts.slow_tones(top)[0]
        run = driver.measure(trial, settle, seconds, lambda _, doing: progress(0.0, doing))
        volts = range_on_screen(volts, trial, _usable(_settled(run, 0.0), identity))
    # A slow tone passes the stimulus's filter whole, and so covers the range.
    tones = [volts.slow_tones(top)[0], *volts.tones(top)] * driver.runs_for(seconds)
    channel = None if selection.is_implied else list(selection.numbers)
    noted = "tone", _KEY, {"channel": channel, "bandwidth": bandwidth}
    blocks: list[Block] = []

    def moving(fraction: float, activity: str) -> None:
        progress((len(blocks) + fraction) / len(tones), activity)

    for wanted in tones:
        tone = replace(wanted, frequency=max(wanted.frequency, slowest))
        run = driver.measure(tone, settle, seconds, moving, noted)
        blocks.append(_usable(_settled(run, driver.settling_within(settle)), identity))
    return blocks


def _fastest(driver: Driver) -> float:
    """Return the highest tone that can be played, and that the reference samples well."""
    identity = driver.board.identity
    if identity.segmented:
        return driver.records.sample_rate / _OVERSAMPLING
    assert identity.reference and identity.stimulus
    rate = identity.timer_hz / identity.reference.period
    return min(identity.stimulus.fastest, rate / _OVERSAMPLING)


def _usable(block: Block, identity: Identity) -> Block:
    return with_averaged_reference(block) if identity.segmented else block


def _settled(run: Run, settle: float) -> Block:
    block = Block(run.events, run.reference, run.seconds).between(settle, math.inf)
    if not block.reference:
        raise DeviceError("The board sent no samples of its input. Run 'station check' on it.")
    return block


def _selected(identity: Identity, nominal: Profile | None, channel: Channels) -> Selection:
    if identity.reference is None:
        raise InputError(
            "This board does not sample its input, so it cannot calibrate itself. Give a signal "
            "generator's address, or use a Pico with the firmware of 'station firmware pico'."
        )
    return select_channels(nominal, channel, identity.channels)


def _allowed(own: StimulusRange, limit: float | None, lowest: float | None) -> tuple[float, float]:
    limit = math.inf if limit is None else limit
    lowest = -limit if lowest is None else lowest
    low, high = max(lowest, own.lowest), min(limit, own.highest)
    if not high - low >= _LEAST_SPAN:
        raise InputError(
            f"The board's stimulus reaches from {own.lowest:g} to {own.highest:g} V, and the "
            f"limits of {lowest:g} and {limit:g} V leave no room in that. Widen them."
        )
    return low, high


def _require_wired(levels: Sequence[float], measured: Sequence[float]) -> None:
    if not abs(np.polyfit(levels, measured, 1)[0]) >= _LEAST_GAIN:
        raise DeviceError(
            f"The stimulus went from {min(levels):.3g} to {max(levels):.3g} V, and the board's ADC "
            f"read {min(measured):.3g} to {max(measured):.3g} V. Check the wires of both, and "
            "disconnect any other signal from the input."
        )


def _joined(blocks: Sequence[Block], identity: Identity) -> Block:
    """Runs that each began at zero, one after the other with a gap between them."""
    moved, origin = [], 0
    for block in blocks:
        events, reference, start = block.events, block.reference, origin * identity.tick
        gaps = (Gap(0, None, "the next tone"), *events.gaps) if origin else events.gaps
        events = replace(events, ticks=events.ticks + origin, gaps=gaps)
        if reference is not None:
            reference = Waveform(reference.time + start, reference.value, reference.valid)
        moved.append(Block(events, reference, start + block.now))
        origin += math.ceil(1.1 * block.now * identity.timer_hz)
    return Block.concatenate(moved)


def fit_tones(
    blocks: Sequence[Block],
    identity: Identity,
    selection: Selection,
    bandwidth: float,
    source: str,
    model: str,
    progress: Progress,
) -> Result:
    """Fit what `play_tones` gave, all in one."""
    joined, stated = _joined(blocks, identity), identity.reference
    assert stated and joined.reference
    if selection.nominal:
        selection = replace(selection, nominal=replace(selection.nominal, bandwidth=bandwidth))
    seen = joined.reference
    seen = Waveform(seen.time - stated.delay, seen.value, seen.valid)
    gains: Floats | None = np.ones((selection.size, 1))
    if selection.nominal and selection.nominal.mixing:
        gains = gains_of(selection, seen)[0]
    elif seen.value.ndim > 1:  # the stimulus reaches all sources, and each is measured by itself
        gains = np.zeros((selection.size, seen.value.shape[1]))
        gains[selection.places, np.minimum(selection.numbers, seen.value.shape[1] - 1)] = 1.0
    method, meter = ("input", "oscilloscope") if identity.segmented else ("board", "board's ADC")
    routine = KnownInput(seen, gains, False, model, bandwidth, stated.delay_uncertainty, method)
    origin = Origin(identity.label, identity.simulated, source)
    result = calibrate_channels(routine, selection, [joined.events], origin, progress)
    note = f"The volts are those of the {meter}, with any error of its gain and offset."
    if stated.noise:
        note += f" Its noise of up to {format_si(stated.noise, 'V', 2)} limits the SNR shown."
    return with_remarks(result, after=[note])
