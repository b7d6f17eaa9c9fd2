"""Playing tones whose input is measured, by a board's ADC or an oscilloscope, and fitting them.

The fit takes the measured input, as `calibrate_from_input` does. So the filter, the gain and the
distortion of whatever makes the tones do not matter. The gain and offset of the measurement do.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.schedule import Range
from firmware_interface.model import Floats, Gap, Profile, Waveform, format_si
from firmware_interface.protocol import Identity
from firmware_interface.sources import Block
from firmware_interface.support.errors import DeviceError, InputError
from firmware_interface.support.progress import Progress
from station.acquisition import Run
from station.acquisition.records import with_averaged_reference
from station.calibrate.channels import Result, calibrate_channels, with_notes
from station.calibrate.driving import SETTLE_PERIODS, Driver, KeptAs
from station.calibrate.on_screen import range_on_screen
from station.calibrate.result import Origin
from station.calibrate.routines import KnownInput, input_gains
from station.calibrate.selection import Channels, Selection, select_channels
from station.recording import Recording

_SETTINGS_KEY = "own_stimulus"  # under which a kept recording notes its setting
_TONE_PERIODS = 1200  # Nyquist periods for which a tone is measured
_MIN_OVERSAMPLING = 10  # points of the reference in a cycle of the fastest tone


def play_tones(
    driver: Driver,
    selection: Selection,
    volts: Range,
    bandwidth: float,
    seconds: float | None,
    settle: float | None,
    progress: Progress,
) -> list[Block]:
    """Put out tones over a range, and return the settled events and reference of each run."""
    identity = driver.board.identity
    nyquist_period = 1 / (2 * bandwidth)
    top_hz = min(bandwidth, fastest_tone(driver))
    slowest_hz = identity.stimulus.slowest if identity.stimulus else 0.0
    if settle is None:
        settle = SETTLE_PERIODS * nyquist_period
    seconds = seconds or _TONE_PERIODS * nyquist_period
    if identity.segmented:
        trial = volts.slow_tones(top_hz)[0]
        run = driver.measure(trial, settle, seconds, lambda _, activity: progress(0.0, activity))
        volts = range_on_screen(volts, trial, _for_fitting(settled_block(run, 0.0), identity))

    # A slow tone passes the stimulus's filter whole, and so covers the range.
    tones = [volts.slow_tones(top_hz)[0], *volts.tones(top_hz)] * driver.runs_for(seconds)
    channel = None if selection.is_implied else list(selection.numbers)
    kept_as = KeptAs("tone", _SETTINGS_KEY, {"channel": channel, "bandwidth": bandwidth})
    blocks: list[Block] = []

    def report(fraction: float, activity: str) -> None:
        progress((len(blocks) + fraction) / len(tones), activity)

    for tone in tones:
        playable = replace(tone, frequency=max(tone.frequency, slowest_hz))
        run = driver.measure(playable, settle, seconds, report, kept_as)
        blocks.append(_for_fitting(settled_block(run, driver.settling_in_run(settle)), identity))
    return blocks


def fit_tones(
    blocks: Sequence[Block],
    identity: Identity,
    selection: Selection,
    bandwidth: float,
    source: str,
    model: str,
    progress: Progress,
) -> Result:
    """Calibrate on all that `play_tones` returned, in one fit. ``source`` names its folder."""
    joined, adc = _end_to_end(blocks, identity), identity.reference
    assert adc and joined.reference
    if selection.nominal:
        selection = replace(selection, nominal=replace(selection.nominal, bandwidth=bandwidth))
    reference = joined.reference
    reference = Waveform(reference.time - adc.delay, reference.value, reference.valid)
    method, meter = ("input", "oscilloscope") if identity.segmented else ("board", "board's ADC")
    routine = KnownInput(
        reference,
        _reference_gains(selection, reference),
        find_shift=False,
        model=model,
        bandwidth=bandwidth,
        delay_error=adc.delay_uncertainty,
        method=method,
    )
    origin = Origin(identity.label, identity.simulated, source)
    result = calibrate_channels(routine, selection, [joined.events], origin, progress)
    note = f"The {meter} measured the input, so its gain and offset errors are in the profile."
    if adc.noise:
        note += f" Its noise of up to {format_si(adc.noise, 'V', 2)} limits the SNR shown."
    return with_notes(result, after=[note])


def is_kept_tone(recording: Recording) -> bool:
    """Tell whether `play_tones` made this recording."""
    return _SETTINGS_KEY in recording.settings


def fit_kept_tones(
    recordings: Sequence[Recording],
    nominal: Profile | None,
    channel: Channels,
    bandwidth: float | None,
    model: str,
    progress: Progress,
) -> Result:
    """Repeat `fit_tones` on the recordings that `play_tones` kept."""
    first = recordings[0]
    blocks = []
    for recording in recordings:
        try:
            noted = recording.settings[_SETTINGS_KEY]
            blocks.append(_for_fitting(recording.between(float(noted["settle"])), first.identity))
            kept_bandwidth, kept_channel = float(noted["bandwidth"]), noted["channel"]
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{recording.path} is not of a board's own stimulus, as {first.path.name} is. "
                "Keep only the recordings of one calibration in the folder."
            ) from error
    require_reference(first.identity)
    if channel is None:
        channel = kept_channel
    selection = select_channels(nominal, channel, first.identity.channels)
    bandwidth = bandwidth or (nominal and nominal.bandwidth) or kept_bandwidth
    source = first.path.resolve().parent.name
    return fit_tones(blocks, first.identity, selection, bandwidth, source, model, progress)


def require_reference(identity: Identity) -> None:
    """Raise `InputError` for a board that does not measure its input."""
    if identity.reference is None:
        raise InputError(
            "This board does not sample its input, so it cannot calibrate itself. Give a signal "
            "generator's address, or use a Pico with the firmware of 'station firmware pico'."
        )


def fastest_tone(driver: Driver) -> float:
    """Return the highest frequency that can be played, and that the reference follows well."""
    identity = driver.board.identity
    if identity.segmented:
        return driver.records.sample_rate / _MIN_OVERSAMPLING
    assert identity.reference and identity.stimulus
    reference_rate = identity.timer_hz / identity.reference.period
    return min(identity.stimulus.fastest, reference_rate / _MIN_OVERSAMPLING)


def settled_block(run: Run, settle: float) -> Block:
    """Return a run's events and reference after its first ``settle`` seconds."""
    block = Block(run.events, run.reference, run.seconds).between(settle, math.inf)
    if not block.reference:
        raise DeviceError("The board sent no samples of its input. Run 'station check' on it.")
    return block


def _for_fitting(block: Block, identity: Identity) -> Block:
    """Return a board's block as it is, and an oscilloscope's with its dense input averaged."""
    return with_averaged_reference(block) if identity.segmented else block


def _reference_gains(selection: Selection, reference: Waveform) -> Floats | None:
    """Return what each channel receives of each of the reference's signals."""
    if selection.nominal and selection.nominal.mixing:
        gains, _ = input_gains(selection, reference)
        return gains
    if reference.value.ndim == 1:
        return np.ones((selection.size, 1))
    # The stimulus reaches all sources, and each is measured by itself.
    signal_count = reference.value.shape[1]
    gains = np.zeros((selection.size, signal_count))
    gains[selection.places, np.minimum(selection.numbers, signal_count - 1)] = 1.0
    return gains


def _end_to_end(blocks: Sequence[Block], identity: Identity) -> Block:
    """Join runs that each began at zero, one after the other with a gap between them."""
    moved = []
    start_ticks = 0
    for block in blocks:
        events, reference = block.events, block.reference
        start = start_ticks * identity.tick
        gaps = (Gap(0, None, "the next tone"), *events.gaps) if start_ticks else events.gaps
        events = replace(events, ticks=events.ticks + start_ticks, gaps=gaps)
        if reference is not None:
            reference = Waveform(reference.time + start, reference.value, reference.valid)
        moved.append(Block(events, reference, start + block.now))
        start_ticks += math.ceil(1.1 * block.now * identity.timer_hz)  # a tenth more, as the gap
    return Block.concatenate(moved)
