"""The routine with a board's own stimulus. The input is what its reference channel measures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from calibration.fits.options import require_model
from calibration.schedule import MIN_RANGE_WIDTH, Range, Setting
from firmware_interface.model import Profile, format_si, require_positive
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import Progress, long_job, progress_between, quietly
from firmware_interface.support.storage import StrPath
from station.acquisition import Connection
from station.calibrate import tones
from station.calibrate.channels import Result, with_notes
from station.calibrate.driving import Driver, driving, require_times
from station.calibrate.selection import Channels, Selection, select_channels
from station.calibrate.survey import (
    DWELLS,
    MAX_INTERVAL_PERIODS,
    ChannelPoll,
    WorkingRange,
    scan_range,
)

_LEVEL_PERIODS = 80  # Nyquist periods for which a level is measured
_MIN_DC_GAIN = 0.2  # from the stimulus to the reference; with less, a wire is missing
_SURVEY_ENDS = 0.25  # of the progress
_MEASURING_ENDS = 0.7  # of the progress; the fit takes the rest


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
    profile's volts are the ADC's. The stimulus is switched off however this ends. The arguments are
    those of `calibrate_with_generator`, but for these defaults.

    Args:
        limit: The highest voltage to put out; the board's highest if left out.
        lowest: The lowest; ``-limit`` if left out. Both are kept within the board's range.
        seconds: How long each tone is measured; 1,200 Nyquist periods if left out.
        settle: The wait after each change; 20 Nyquist periods if left out.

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
    identity = connection.identity
    nominal = nominal or connection.profile
    require_model(model)
    tones.require_reference(identity)
    selection = select_channels(nominal, channel, identity.channels)
    if bandwidth is None and nominal:
        bandwidth = nominal.bandwidth
    if bandwidth is not None:
        require_positive("bandwidth", bandwidth)
    require_times(seconds, settle)

    with driving(connection, "board", selection, keep) as driver:
        allowed = _allowed_range(driver, limit, lowest)
        if bandwidth and nominal and any(encoder.senses_change for encoder in nominal.channels):
            # No DC level would show a range.
            working = WorkingRange(allowed.low, allowed.high, 1 / (2 * bandwidth))
        else:
            surveying = progress_between(progress, 0, _SURVEY_ENDS)
            working = _survey(driver, selection, allowed, bandwidth, settle, surveying)
        notes = [f"The tones stayed between {working.low:.3g} and {working.high:.3g} V."]
        if bandwidth is None:
            bandwidth = min(working.bandwidth, round_to_digits(tones.fastest_tone(driver), 2))
            notes.append(
                f"The bandwidth of {format_si(bandwidth, 'Hz')} is what the event rate allows "
                "over that range. Give --bandwidth for another."
            )
        playing = progress_between(progress, _SURVEY_ENDS, _MEASURING_ENDS)
        blocks = tones.play_tones(
            driver, selection, working.volts, bandwidth, seconds, settle, playing
        )

    fitting = progress_between(progress, _MEASURING_ENDS, 1)
    source = driver.folder.name if driver.folder else ""
    result = tones.fit_tones(blocks, identity, selection, bandwidth, source, model, fitting)
    progress(1.0, "Calibrated")
    return with_notes(result, before=notes)


def _allowed_range(driver: Driver, limit: float | None, lowest: float | None) -> Range:
    """Return the part of the user's range that the board's stimulus reaches."""
    stimulus = driver.board.identity.stimulus
    assert stimulus
    if limit is None:
        limit = math.inf
    if lowest is None:
        lowest = -limit
    low, high = max(lowest, stimulus.lowest), min(limit, stimulus.highest)
    if not high - low >= MIN_RANGE_WIDTH:  # it refuses NaN too
        raise InputError(
            f"The board's stimulus reaches from {stimulus.lowest:g} to {stimulus.highest:g} V, and "
            f"the limits of {lowest:g} and {limit:g} V leave no room in that. Widen them."
        )
    return Range(low, high)


def _survey(
    driver: Driver,
    selection: Selection,
    allowed: Range,
    bandwidth: float | None,
    settle: float | None,
    progress: Progress,
) -> WorkingRange:
    """Find the range in which the channels work, or raise `DeviceError`."""
    poll = ChannelPoll(selection)
    levels_set: list[float] = []
    levels_measured: list[float] = []
    active_channels: set[int] = set()

    def interval_at(level: float, dwell: float) -> float:
        done = 1 - 0.9 ** len(levels_set)  # the number of levels is not known ahead
        wait = dwell / 4 if settle is None else settle
        run = driver.measure(
            Setting(level), wait, dwell, lambda _, activity: progress(done, activity)
        )
        block = tones.settled_block(run, wait)
        assert block.reference
        levels_set.append(level)
        levels_measured.append(float(block.reference.value.mean()))
        active_channels.update(np.unique(block.events.channel_numbers).tolist())
        return poll.longest_interval(block.events)

    nyquist_period = 1 / (2 * bandwidth) if bandwidth else 0.0
    dwells = (_LEVEL_PERIODS * nyquist_period,) if bandwidth else DWELLS
    for dwell in dwells:
        short_enough = MAX_INTERVAL_PERIODS * nyquist_period
        working = scan_range(allowed, partial(interval_at, dwell=dwell), short_enough)
        _require_wired(levels_set, levels_measured)
        if working:
            return working

    numbers = selection.numbers
    subject = f"Channel {numbers[0]}" if len(numbers) == 1 else "The channels"
    advice = "Check its power and the wire to its capture pin."
    if others := active_channels - set(numbers):
        advice = f"Channel {min(others)} has events: pick it with --channel."
    raise DeviceError(
        f"{subject} sent too few events from {allowed.low:g} to {allowed.high:g} V. {advice}"
    )


def _require_wired(levels: Sequence[float], measured: Sequence[float]) -> None:
    gain, _ = np.polyfit(levels, measured, 1)
    if not abs(gain) >= _MIN_DC_GAIN:
        raise DeviceError(
            f"The stimulus went from {min(levels):.3g} to {max(levels):.3g} V, and the board's ADC "
            f"read {min(measured):.3g} to {max(measured):.3g} V. Check the wires of both, and "
            "disconnect any other signal from the input."
        )
