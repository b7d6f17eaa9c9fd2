"""What a calibration takes from files: the channels' events, their input, and their origin."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.model.encoders import Bipolar
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress
from station import files
from station.calibrate.drift import Drift, track_drift
from station.calibrate.result import Origin
from station.calibrate.two_pins import take_turns


@dataclass(frozen=True)
class Picked:
    """The events of a file's channels, as `calibrate_from_input` takes them.

    Attributes:
        channel: The numbers of the channels that were picked; None for all.
        names: The file's name for each channel of the events, unless the profile has names.
    """

    events: Events
    channel: list[int] | None = None
    names: tuple[str, ...] = ()

    def are_several(self, nominal: Profile | None) -> bool:
        """Tell whether the result will have a profile of several channels."""
        return len(self.names) > 1 or bool(nominal and len(nominal.channels) > 1)


def pick(
    capture: files.Capture, choice: str | None, nominal: Profile | None, place: int | None
) -> Picked:
    """Return the events of the file's channels that are to be calibrated.

    Args:
        capture: The file.
        choice: The file's names for the channels, between commas, or None for all.
        nominal: The profile to start from, if there is one.
        place: The number in that profile of the one channel that is meant, if the user gave it.
    """
    if nominal and len(nominal.channels) > 1:
        return _pick_for_board(capture, choice, nominal, place)
    if place and nominal:
        nominal.of_channel(place)  # raises InputError, since the profile has only channel 0
    # An encoder with signed events may take two pins, or a trace that only it can read.
    if nominal and nominal.encoder.needs_polarity:
        return Picked(events_in(capture, choice, nominal, 0))
    if choice and (picked := _pick_with_silent_channels(capture, choice)):
        return picked
    names = capture.channel_names(choice)
    if choice is None and len(names) > 1 and not capture.recording:
        active = tuple(
            channel.name
            for channel in capture.channels
            if channel.kind == "events" and channel.count
        )
        # A few holes among the addresses are dead channels. Many are addresses that do not exist.
        if len(active) == 1 or 2 * len(active) < len(names):
            names, choice = active, ",".join(active)
    if nominal is None and len(names) == 2 and (signed := _as_up_and_down_pins(capture, names)):
        return Picked(signed)
    if len(names) < 2:
        return Picked(events_in(capture, choice, nominal, 0))
    return Picked(capture.events_for(None, choice), None, names)


def _as_up_and_down_pins(capture: files.Capture, names: tuple[str, ...]) -> Events | None:
    """Return two channels as the pins of one encoder, if each is silent while the other fires."""
    try:
        events = capture.events_for(Profile((Bipolar(threshold=1.0),)), ",".join(names))
    except InputError:
        return None
    return events if take_turns(events) else None


def _pick_with_silent_channels(capture: files.Capture, choice: str) -> Picked | None:
    """Return the listed channels if one of them never fired, and so is unknown to the file."""
    chosen = [name.strip() for name in choice.split(",")]
    if len(chosen) < 2 or set(chosen) <= {channel.name for channel in capture.channels}:
        return None
    with suppress(InputError, ValueError):  # the file's own message then says what is wrong
        names = capture.channel_names(())  # all, and not those that the file was opened with
        return Picked(capture.events_for(None, ()), [names.index(name) for name in chosen], names)
    return None


def _pick_for_board(
    capture: files.Capture, choice: str | None, nominal: Profile, place: int | None
) -> Picked:
    """Return the chosen channels, numbered as in a profile that has several."""
    if place is not None:
        return Picked(events_in(capture, choice, nominal, place), [place])
    if choice is None:
        return Picked(capture.events_for(nominal.uncalibrated()))
    count, names = len(nominal.channels), capture.channel_names(choice)
    place_of = {nominal.name_of(number): number for number in range(count)}
    if set(names) <= place_of.keys():
        places = [place_of[name] for name in names]
    elif len(names) == count:
        places = list(range(count))
    else:
        raise InputError(
            f"The profile has {count} channels, and {choice!r} does not say which is meant. "
            "Name one for each, or give one with --profile-channel."
        )
    if len(places) == 1:
        return Picked(events_in(capture, choice, nominal, places[0]), places)
    events = capture.events_for(nominal.uncalibrated(), choice)
    numbers = np.array(places, np.uint8)[events.channel_numbers]
    return Picked(replace(events, channel=numbers), places)


def events_in(
    capture: files.Capture, name: str | None, nominal: Profile | None, channel: int
) -> Events:
    """Return the file's channel ``name``, as the profile's ``channel`` counts its events."""
    if nominal is None:
        return capture.events_for(None, name)
    if name is None and len(nominal.channels) > 1:
        name = nominal.name_of(channel)
    # Starting from another board's profile gets a warning of its own, with the result.
    single = nominal.of_channel(channel).uncalibrated()
    events = capture.events_for(single if single.has_values(0) else None, name)
    return replace(events, names=()) if len(nominal.channels) > 1 else events  # its place is given


def input_of(
    capture: files.Capture, path: Path | None, name: str | None, several: bool = False
) -> tuple[Waveform, Origin]:
    """Return the encoder's input, and the origin of the data.

    The input is the waveform ``name``, or the difference ``A-B`` of two, in the file at ``path`` or
    else in the capture itself. With no name it is the only waveform of a separate file, or else the
    reference channel. For ``several`` channels, all the waveforms of a separate file are sources.
    """
    is_separate = path and not (path.exists() and path.samefile(capture.path))
    input_file = files.load_second(path) if path and is_separate else capture
    origin = origin_of(capture, input_file) if is_separate else origin_of(capture)
    names = [channel.name for channel in input_file.channels if channel.kind == "waveform"]
    if name is not None and (pair := _differential_pair(name, names)):
        both = input_file.waveform(list(pair))
        volts = both.value[:, 0] - both.value[:, 1]
        return Waveform(both.time, volts, both.valid, simulated=both.simulated), origin
    if name is not None or (is_separate and (several or len(names) < 2)):
        return input_file.waveform(names if name is None else name), origin
    if input_file.reference is not None:
        return input_file.reference, origin
    if len(names) > 1:
        raise InputError(
            f"{input_file.path} has the waveforms {', '.join(map(repr, names[:8]))}. "
            "Pick the encoder's input with --input-channel."
        )
    raise InputError(
        f"{input_file.path} does not hold the encoder's input. "
        "Give it with --input WAVEFORM, or use --blind; for a table of rates, use --dc."
    )


def _differential_pair(text: str, names: list[str]) -> tuple[str, str] | None:
    """Return the two traces that a text such as ``inp-inn`` names.

    Return None if it names no two, or if one trace has that whole name. A simulator's ``v(inp)``
    may be called ``inp``.
    """
    trace_called = {re.sub(r"^v\((.*)\)$", r"\1", name.lower()): name for name in names}
    trace_called |= {name.lower(): name for name in names}
    text = text.strip().lower()
    pairs = []
    for hyphen in re.finditer("-", text):  # a trace's own name may have a hyphen too
        plus, minus = text[: hyphen.start()].strip(), text[hyphen.end() :].strip()
        if plus in trace_called and minus in trace_called:
            pairs.append((trace_called[plus], trace_called[minus]))
    if text in trace_called or not pairs:
        return None
    plus, minus = pairs[0]
    if len(pairs) > 1 or plus == minus:
        raise InputError(
            f"{text!r} is no clear difference of two of {', '.join(map(repr, names[:8]))}. "
            "Name two different traces, and rename any that has a hyphen."
        )
    return plus, minus


def origin_of(*captures: files.Capture) -> Origin:
    """Return the origin of data from these files, of which the first holds the events."""
    board = captures[0].recording.identity.label if captures[0].recording else ""
    names = " and ".join(capture.path.name for capture in captures)
    return Origin(board, any(capture.simulated for capture in captures), names)


def delay_of(capture: files.Capture, path: Path | None, delay: float | None) -> dict[str, float]:
    """Return the arguments of `calibrate_from_input` for the input's delay.

    That is the user's ``delay``. Without one, a recording states the delay of its own reference,
    which holds unless the input comes from another file at ``path``.
    """
    adc = capture.recording and capture.recording.identity.reference
    if delay is not None or path is not None or not adc:
        return {"input_delay": delay or 0.0}
    return {"input_delay": adc.delay, "input_delay_error": adc.delay_uncertainty}


def drift_in(
    capture: files.Capture,
    name: str | None,
    profile: Profile | None,
    path: Path | None,
    input_name: str | None,
    seconds: float,
    progress: Progress,
) -> Drift:
    """Follow the threshold and the leak of the file's channel ``name``, every ``seconds``.

    ``path`` and ``input_name`` say where the input is, as for `input_of`.
    """
    if profile is None:
        raise InputError("Following a drift needs the calibrated profile. Give it with --profile.")
    if capture.recording and path is None:
        _require_two_steps(capture.recording.stop - capture.recording.start, seconds)
        return track_drift(capture.recording, profile, seconds=seconds, progress=progress)
    events = events_in(capture, name, profile, 0)
    waveform, _ = input_of(capture, path, input_name)
    if len(events) > 1:
        _require_two_steps(float(np.ptp(events.times)), seconds)
    return track_drift(events, profile, waveform, seconds=seconds, progress=progress)


def _require_two_steps(duration: float, step: float) -> None:
    # The number of steps is rounded to fill the record, so one and a half of them make two.
    if duration < 1.5 * step:
        raise InputError(
            f"The record lasts {format_si(duration, 's', 3)}, which is shorter than two steps of "
            f"{format_si(step, 's', 3)}. Give --follow a shorter step, or record for longer."
        )
