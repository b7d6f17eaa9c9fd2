"""A profile made of values that are typed in."""

from dataclasses import replace
from typing import Any

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import KINDS


def first_guess(kind: str, channels: int, interval: float) -> Profile:
    """A board whose channels fire every ``interval`` seconds with no input."""
    return Profile((_guessed(kind, interval),) * channels)


def with_kind(profile: Profile, channel: int, kind: str, interval: float) -> Profile:
    if profile.channels[channel].kind == kind:
        return profile
    return _with_encoder(profile, channel, _guessed(kind, interval))


def with_value(profile: Profile, channel: int, name: str, value: Any) -> Profile:
    """None gives a key its default. Raises `InputError` for a value that the key cannot have."""
    encoder = profile.channels[channel]
    if name == "bandwidth":
        return replace(profile, bandwidth=value)
    if value is None:
        key = encoder.schema()[name]
        value = getattr(encoder, name) if key.required else key.default
    return _with_encoder(profile, channel, replace(encoder, **{name: value}))


def _guessed(kind: str, interval: float) -> Encoder:
    """A key that the reconstruction can do without is better left out than guessed."""
    encoder = KINDS[kind].from_interval(interval)
    unknown = [name for name, key in encoder.schema().items() if key.default is None]
    left_out: dict[str, Any] = dict.fromkeys(unknown)
    return replace(encoder, **left_out)


def _with_encoder(profile: Profile, channel: int, encoder: Encoder) -> Profile:
    """It is no calibration any more, and does not claim that one's uncertainties."""
    channels = (*profile.channels[:channel], encoder, *profile.channels[channel + 1 :])
    return replace(profile.uncalibrated(), channels=channels)
