"""What a board says about itself. On the wire it is TOML text, cut into frames."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any

from firmware_interface.model import Profile
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.protocol.frames import (
    IDENTITY_HEAD,
    MAX_PAYLOAD,
    Frame,
    FrameType,
    ProtocolError,
)
from firmware_interface.protocol.stimulus import StimulusRange
from firmware_interface.support.errors import InputError, warn

VERSION = 1
SAMPLE_FORMATS = {"i16": "<i2", "f32": "<f4"}
MAX_SIGNALS = 128  # one sample of each fits a frame
_MAX_TEXT = 0xFFFF  # bytes; an IDENTITY frame states the text's length in 16 bits
_MAX_CODES = 64  # in a list of an ADC's codes
# Values from the wire are checked against the fields' annotations, which are strings here. These
# are the annotation of a list of codes, and the types that each plain annotation allows.
_CODES_ANNOTATION = "tuple[int, ...]"
_ALLOWED_TYPES = {"int": (int,), "float": (int, float), "str": (str,), "bool": (bool,)}


@dataclass(frozen=True, kw_only=True)
class Reference:
    """How a board samples its input beside the events, on the same clock.

    Attributes:
        period: The ticks between samples. It is 0 for a ``segmented`` source, whose records may
            each have another period.
        signals: How many signals are sampled at each time.
        format: The type of a sample on the wire: ``i16`` or ``f32``.
        scale, offset: Volts are ``sample * scale + offset``.
        delay: A sample shows the input as it was so many seconds before the sample's time.
        delay_uncertainty: One standard deviation of ``delay``.
        noise: The RMS error of a sample in volts; zero if it is not stated.
        wide_codes, extra_width: The ADC's codes that are wider than the others, and by how many
            codes. The host corrects the samples for them.
        clipped_codes: The ADC's codes for an input out of range. Such samples are not valid.
    """

    period: int  # ticks
    signals: int = 1
    format: str = "i16"
    scale: float = 1.0
    offset: float = 0.0
    delay: float = 0.0
    delay_uncertainty: float = 0.0
    noise: float = 0.0
    wide_codes: tuple[int, ...] = ()
    extra_width: float = 0.0
    clipped_codes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _require_within("reference.period", self.period, 0, 2**52)
        _require_within("reference.signals", self.signals, 1, MAX_SIGNALS)
        if self.format not in SAMPLE_FORMATS:
            raise InputError(f"reference.format is {self.format!r}, not 'i16' or 'f32'.")
        if not math.isfinite(self.scale + self.offset):
            raise InputError("reference.scale and reference.offset must be finite.")
        _require_within("reference.delay", self.delay, -1, 1)
        _require_within("reference.delay_uncertainty", self.delay_uncertainty, 0, 1)
        _require_within("reference.noise", self.noise, 0, 1e6)
        _require_within("reference.extra_width", self.extra_width, -1, 2**15)


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What a board says about itself.

    Attributes:
        timer_hz: The timer's nominal ticks a second.
        timer_bits: The width of the timer whose wraps the board counts.
        channels: The number of encoders whose events it stamps.
        kind: The kind of encoder, as in a profile; empty if the board does not know.
        name, serial: Together they make the `label` by which a calibration records its board.
        simulated: Whether the events come from no real circuit.
        segmented: Whether it captures separate records, as an oscilloscope does. No board of the
            wire protocol does.
        reference: How it samples the input, if it does.
        stimulus: The volts and the tones that it can put on the input, if it has such an output.
        profile: The nominal values, if the board knows them.

    Example:
        >>> from firmware_interface import Identity
        >>> Identity(timer_hz=16e6, name="uno", serial="7").label
        'uno #7'
    """

    timer_hz: float
    timer_bits: int = 32
    channels: int = 1
    kind: str = ""
    name: str = "board"
    serial: str = ""
    simulated: bool = False
    segmented: bool = False
    reference: Reference | None = None
    stimulus: StimulusRange | None = None
    profile: Profile | None = None

    def __post_init__(self) -> None:
        _require_within("timer_hz", self.timer_hz, 1, 1e15)
        _require_within("timer_bits", self.timer_bits, 8, 32)
        _require_within("channels", self.channels, 1, MAX_CHANNELS)
        if self.reference and not self.segmented:
            _require_within("reference.period", self.reference.period, 1, 2**52)
        if self.profile is not None and len(self.profile.channels) != self.channels:
            raise InputError(
                f"channels is {self.channels}, but the profile has {len(self.profile.channels)}."
            )

    @property
    def tick(self) -> float:
        """The length of a tick in seconds."""
        return 1 / self.timer_hz

    @property
    def label(self) -> str:
        """The name by which a calibration records this board."""
        return f"{self.name} #{self.serial}" if self.serial else self.name

    @property
    def tag_bits(self) -> int:
        """How many bits of an event's record hold its polarity and channel."""
        return 1 + (self.channels - 1).bit_length()

    def warn_if_foreign(self, profile: Profile | None) -> None:
        """Warn of a profile that is of another kind, or was calibrated on another board."""
        if profile is None:
            return
        kinds = {encoder.kind for encoder in profile.channels}
        calibrated = profile.calibration.get("board")
        if self.kind and len(kinds) == 1 and kinds != {self.kind}:
            warn(
                f"The profile is of kind {kinds.pop()}, but the board says that it is "
                f"{self.kind}. Check that it is the right profile."
            )
        elif calibrated and calibrated != self.label:
            warn(
                f"The profile was calibrated on {calibrated}, but this board is {self.label}. "
                "Calibrate it, or use its own profile."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the identity as plain values, for TOML or JSON."""
        keys = {field.name: getattr(self, field.name) for field in fields(self)}
        keys["segmented"] = self.segmented or None
        keys["reference"] = self.reference and _as_toml_table(self.reference)
        keys["stimulus"] = self.stimulus and _as_toml_table(self.stimulus)
        keys["profile"] = self.profile and self.profile.to_dict()
        return {key: value for key, value in keys.items() if value is not None}

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Identity:
        """Read what `to_dict` returns. Unknown keys are ignored, so that boards can add more."""
        values = _checked_fields(cls, keys, "identity")
        for name, table in ("reference", Reference), ("stimulus", StimulusRange):
            if name in keys:
                values[name] = table(**_checked_fields(table, keys[name], name))
        if "profile" in keys:
            values["profile"] = Profile.from_dict(keys["profile"])
        return cls(**values)

    def encode(self, run: int = 0) -> bytes:
        """Return the IDENTITY frames of a board that is in ``run``; 0 means idle."""
        import tomlkit

        text = tomlkit.dumps(self.to_dict()).encode()
        if len(text) > _MAX_TEXT:
            raise InputError("The profile is over 64 kB, too long to announce. Use fewer channels.")
        room = MAX_PAYLOAD - IDENTITY_HEAD.size
        return b"".join(
            Frame(
                FrameType.IDENTITY,
                IDENTITY_HEAD.pack(VERSION, run, offset, len(text)) + text[offset : offset + room],
            ).encode()
            for offset in range(0, len(text), room)
        )


class IdentityReader:
    """Puts an identity together from its IDENTITY frames.

    Attributes:
        run: The run that the board was in at its last such frame; 0 if it was idle.
    """

    def __init__(self) -> None:
        self.run = 0
        self._text = b""

    def push(self, frame: Frame) -> Identity | None:
        """Return the identity if this frame completes it. Frames of other types are ignored."""
        if frame.type != FrameType.IDENTITY:
            return None
        if frame.payload and frame.payload[0] != VERSION:
            raise ProtocolError(
                f"The board speaks version {frame.payload[0]} of the protocol, and this is "
                f"version {VERSION}. Upgrade tem-station or the firmware."
            )
        if len(frame.payload) < IDENTITY_HEAD.size:
            raise ProtocolError("The board's IDENTITY frame is too short. Mend its firmware.")
        _, self.run, offset, total = IDENTITY_HEAD.unpack_from(frame.payload)
        if offset not in (0, len(self._text)):  # a piece was lost, so wait for the next start
            self._text = b""
            return None
        self._text = self._text[:offset] + frame.payload[IDENTITY_HEAD.size :]
        if len(self._text) < total:
            return None
        text, self._text = self._text[:total], b""
        try:
            keys = tomllib.loads(text.decode(errors="replace"))
            return Identity.from_dict(keys | {"segmented": False})
        except (ValueError, RecursionError) as error:
            raise ProtocolError(
                f"The board's identity is not valid: {str(error).rstrip('.')}. Mend its firmware."
            ) from error


def _as_toml_table(values: Reference | StimulusRange) -> dict[str, Any]:
    entries = asdict(values).items()
    return {key: list(value) if isinstance(value, tuple) else value for key, value in entries}


def _checked_fields(
    cls: type[Identity | Reference | StimulusRange], keys: object, name: str
) -> dict[str, Any]:
    """Return the entries of the table ``keys`` that are fields of ``cls``, checked by their type.

    Fields that hold a table are left to the caller. ``name`` is the table's, for messages.
    """
    if not isinstance(keys, Mapping):
        raise InputError(f"{name} is {keys!r}, not a table.")
    values = {}
    for field in fields(cls):
        types = _ALLOWED_TYPES.get(str(field.type))
        if types and field.name in keys:
            value = keys[field.name]
            if type(value) not in types:  # `isinstance` would take a bool for an int
                raise InputError(f"{field.name} is {value!r}, not of type {field.type}.")
            values[field.name] = value
        elif field.type == _CODES_ANNOTATION and field.name in keys:
            values[field.name] = _checked_codes(field.name, keys[field.name])
        elif field.default is MISSING:
            raise InputError(f"{field.name} is missing.")
    return values


def _checked_codes(name: str, value: object) -> tuple[int, ...]:
    if (
        not isinstance(value, list)
        or len(value) > _MAX_CODES
        or not all(type(code) is int and abs(code) <= 2**15 for code in value)
    ):
        raise InputError(f"{name} is not a list of up to {_MAX_CODES} codes of 16 bits.")
    return tuple(value)


def _require_within(name: str, value: float, lowest: float, highest: float) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{name} is {value}, not from {lowest:g} to {highest:g}.")
