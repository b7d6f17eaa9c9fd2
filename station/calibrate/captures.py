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
        channel: The numbers of those that were picked; None for all.
        names: The file's own for each channel of the events, unless the profile has them.
    """

    events: Events
    channel: list[int] | None = None
    names: tuple[str, ...] = ()

    def are_several(self, nominal: Profile | None) -> bool:
        """Whether the result will have a profile of several channels."""
        return len(self.names) > 1 or bool(nominal and len(nominal.channels) > 1)


def pick(
    capture: files.Capture, choice: str | None, nominal: Profile | None, place: int | None
) -> Picked:
    """Return the channels that ``choice`` lists, or all. ``place`` is one's in the profile."""
    if nominal and len(nominal.channels) > 1:
        return _of_a_board(capture, choice, nominal, place)
    if place and nominal:
        nominal.of_channel(place)  # it refuses the number
    # An encoder with signed events may take two pins, or a trace that only it can read.
    if nominal and nominal.encoder.needs_polarity:
        return Picked(events_in(capture, choice, nominal, 0))
    if choice and (picked := _with_silent_ones(capture, choice)):
        return picked
    names = capture.channel_names(choice)
    if choice is None and len(names) > 1 and not capture.recording:
        active = tuple(own.name for own in capture.channels if own.kind == "events" and own.count)
        # A few holes among the addresses are dead channels. Many are addresses that do not exist.
        if len(active) == 1 or 2 * len(active) < len(names):
            names, choice = active, ",".join(active)
    if nominal is None and len(names) == 2 and (signed := _as_up_and_down(capture, names)):
        return Picked(signed)
    if len(names) < 2:
        return Picked(events_in(capture, choice, nominal, 0))
    return Picked(capture.events_for(None, choice), None, names)


def _as_up_and_down(capture: files.Capture, names: tuple[str, ...]) -> Events | None:
    """Return two channels as the pins of one encoder, if each is silent while the other fires."""
    try:
        events = capture.events_for(Profile((Bipolar(threshold=1.0),)), ",".join(names))
    except InputError:
        return None
    return events if take_turns(events) else None


def _with_silent_ones(capture: files.Capture, choice: str) -> Picked | None:
    """Return the listed channels if one of them never fired, and so is unknown to the file."""
    words = [word.strip() for word in choice.split(",")]
    if len(words) < 2 or set(words) <= {own.name for own in capture.channels}:
        return None
    with suppress(InputError, ValueError):  # the file's own message then says what is wrong
        names = capture.channel_names(())  # all, and not those that the file was opened with
        return Picked(capture.events_for(None, ()), [names.index(word) for word in words], names)
    return None


def _of_a_board(
    capture: files.Capture, choice: str | None, nominal: Profile, place: int | None
) -> Picked:
    if place is not None:
        return Picked(events_in(capture, choice, nominal, place), [place])
    if choice is None:
        return Picked(capture.events_for(nominal.uncalibrated()))
    count, names = len(nominal.channels), capture.channel_names(choice)
    known = {nominal.name_of(number): number for number in range(count)}
    if set(names) <= known.keys():
        places = [known[name] for name in names]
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
    """The capture's channel ``name``, as the profile's ``channel`` counts its events."""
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
    """The waveform ``name`` in the file at ``path``, or else in the capture itself.

    For ``several`` channels, all the waveforms of that file are sources unless some are named.
    """
    separate = path and not (path.exists() and path.samefile(capture.path))
    holder = files.load_second(path) if path and separate else capture
    origin = origin_of(capture, holder) if separate else origin_of(capture)
    names = [channel.name for channel in holder.channels if channel.kind == "waveform"]
    if name is not None and (pair := _difference(name, names)):
        both = holder.waveform(list(pair))
        volts = both.value[:, 0] - both.value[:, 1]
        return Waveform(both.time, volts, both.valid, simulated=both.simulated), origin
    if name is not None or (separate and (several or len(names) < 2)):
        return holder.waveform(names if name is None else name), origin
    if holder.reference is not None:
        return holder.reference, origin
    if len(names) > 1:
        raise InputError(
            f"{holder.path} has the waveforms {', '.join(map(repr, names[:8]))}. "
            "Pick the encoder's input with --input-channel."
        )
    raise InputError(
        f"{holder.path} does not hold the encoder's input. "
        "Give it with --input WAVEFORM, or use --blind; for a table of rates, use --dc."
    )


def _difference(text: str, names: list[str]) -> tuple[str, str] | None:
    """Return the two traces of ``inp-inn``, unless one trace has that whole name.

    A simulator's ``v(inp)`` may be called ``inp``.
    """
    known = {re.sub(r"^v\((.*)\)$", r"\1", name.lower()): name for name in names}
    known |= {name.lower(): name for name in names}
    text = text.strip().lower()
    halves = ((text[:at].strip(), text[at + 1 :].strip()) for at, c in enumerate(text) if c == "-")
    pairs = [(known[one], known[other]) for one, other in halves if {one, other} <= known.keys()]
    if text in known or not pairs:
        return None
    if len(pairs) > 1 or pairs[0][0] == pairs[0][1]:
        raise InputError(
            f"{text!r} is no clear difference of two of {', '.join(map(repr, names[:8]))}. "
            "Name two different traces, and rename any that has a hyphen."
        )
    return pairs[0]


def origin_of(*captures: files.Capture) -> Origin:
    """The first one holds the events."""
    board = captures[0].recording.identity.label if captures[0].recording else ""
    names = " and ".join(capture.path.name for capture in captures)
    return Origin(board, any(capture.simulated for capture in captures), names)


def delay_of(capture: files.Capture, path: Path | None, given: float | None) -> dict[str, float]:
    """The keywords for the input's delay: the one that was given, or else a recording's own."""
    stated = capture.recording and capture.recording.identity.reference
    if given is not None or path is not None or not stated:
        return {"input_delay": given or 0.0}
    return {"input_delay": stated.delay, "input_delay_error": stated.delay_uncertainty}


def drift_in(
    capture: files.Capture,
    name: str | None,
    profile: Profile | None,
    path: Path | None,
    input_name: str | None,
    seconds: float,
    progress: Progress,
) -> Drift:
    """The threshold and the leak through a capture. A recording is read step by step."""
    if profile is None:
        raise InputError("Following a drift needs the calibrated profile. Give it with --profile.")
    if capture.recording and path is None:
        _require_two_steps(capture.recording.stop - capture.recording.start, seconds)
        return track_drift(capture.recording, profile, seconds=seconds, progress=progress)
    events, (waveform, _) = (
        events_in(capture, name, profile, 0),
        input_of(capture, path, input_name),
    )
    if len(events) > 1:
        _require_two_steps(float(np.ptp(events.times)), seconds)
    return track_drift(events, profile, waveform, seconds=seconds, progress=progress)


def _require_two_steps(span: float, step: float) -> None:
    # The steps are fitted to the record, so one and a half of them make two.
    if span < 1.5 * step:
        raise InputError(
            f"The record lasts {format_si(span, 's', 3)}, which is shorter than two steps of "
            f"{format_si(step, 's', 3)}. Give --follow a shorter step, or record for longer."
        )
