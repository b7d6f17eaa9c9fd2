"""A profile made of values that are typed in.

A value that the window had to invent gets an uncertainty as large as itself. That is true, it is
saved with the profile, and it is how `guessed_keys` knows the value again until it is typed over.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import KINDS


def first_guess(kind: str, channels: int, interval: float) -> Profile:
    """Return a board whose channels fire every ``interval`` seconds with no input."""
    encoder, doubts = _guessed(kind, interval)
    return Profile((encoder,) * channels, uncertainties=(doubts,) * channels)


def with_kind(profile: Profile, channel: int, kind: str, interval: float) -> Profile:
    """Return the profile with a guess of another kind for one channel."""
    if profile.channels[channel].kind == kind and profile.has_values(channel):
        return profile
    return _with_encoder(profile, channel, *_guessed(kind, interval))


def with_value(profile: Profile, channel: int, name: str, value: Any) -> Profile:
    """None gives a key its default. Raises `InputError` for a value that the key cannot have."""
    encoder = profile.channels[channel]
    if name == "bandwidth":
        return replace(profile, bandwidth=value)
    if profile.has_values(channel):
        doubts = {key: abs(encoder.parameters[key]) for key in guessed_keys(profile, channel)}
    else:
        doubts = _doubts(encoder)
    if value is not None:
        doubts.pop(name, None)
    elif (key := encoder.schema()[name]).required:
        return profile
    else:
        value = key.default
    return _with_encoder(profile, channel, replace(encoder, **{name: value}), doubts)


def guessed_keys(profile: Profile, channel: int) -> list[str]:
    """Return the keys of a channel whose values were invented, and neither typed nor fitted."""
    values = profile.channels[channel].parameters
    known = profile.uncertainties[channel] if profile.uncertainties else {}
    fitted = profile.of_channel(channel).calibration.get("fitted", ())
    return [
        key
        for key, error in known.items()
        if values.get(key) and error >= abs(values[key]) and key not in fitted
    ]


def _guessed(kind: str, interval: float) -> tuple[Encoder, dict[str, float]]:
    """A key that the reconstruction can do without is better left out than guessed."""
    encoder = KINDS[kind].from_interval(interval)
    unknown = [name for name, key in encoder.schema().items() if key.default is None]
    left_out: dict[str, Any] = dict.fromkeys(unknown)
    encoder = replace(encoder, **left_out)
    return encoder, _doubts(encoder)


def _doubts(encoder: Encoder) -> dict[str, float]:
    """Return the uncertainties of a circuit whose values are all invented."""
    values = encoder.parameters.items()
    return {key: abs(value) for key, value in values if value and not isinstance(value, bool)}


def _with_encoder(
    profile: Profile, channel: int, encoder: Encoder, doubts: Mapping[str, float]
) -> Profile:
    """That channel is no calibration any more, and claims none. The others keep theirs."""

    def but_for(entries: Sequence[Any], blank: object, new: object) -> tuple[Any, ...]:
        changed = list(entries or [blank] * len(profile.channels))
        changed[channel] = new
        return tuple(changed) if any(changed) else ()

    records = but_for(profile.channel_calibrations, {}, {})
    return replace(
        profile,
        channels=but_for(profile.channels, None, encoder),
        uncertainties=but_for(profile.uncertainties, {}, doubts),
        covariances=but_for(profile.covariances, None, None),
        channel_calibrations=records,
        calibration=profile.calibration if records else {},
    )
