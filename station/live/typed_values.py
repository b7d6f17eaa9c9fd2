"""Profiles made of values that are guessed or typed in.

A value that the window had to invent gets an uncertainty as large as itself. The uncertainty is
saved with the profile, and `guessed_keys` recognises the guess by it until a value is typed in.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import KINDS


def first_guess(kind: str, channels: int, interval: float) -> Profile:
    """Return a guessed profile whose channels fire every ``interval`` seconds with no input."""
    encoder = _guess_encoder(kind, interval)
    uncertainties = _uncertainties_of_guess(encoder)
    return Profile((encoder,) * channels, uncertainties=(uncertainties,) * channels)


def with_kind(profile: Profile, channel: int, kind: str, interval: float) -> Profile:
    """Return the profile with a guess of another kind for one channel."""
    if profile.channels[channel].kind == kind and profile.has_values(channel):
        return profile
    encoder = _guess_encoder(kind, interval)
    return _with_encoder(profile, channel, encoder, _uncertainties_of_guess(encoder))


def with_value(profile: Profile, channel: int, name: str, value: Any) -> Profile:
    """Return the profile with a typed value for one key of a channel, or for the bandwidth.

    None gives a key its default, and leaves a required key as it is. Raises `InputError` for a
    value that the key cannot have.
    """
    encoder = profile.channels[channel]
    if name == "bandwidth":
        return replace(profile, bandwidth=value)
    if profile.has_values(channel):
        guessed = guessed_keys(profile, channel)
        uncertainties = {key: abs(encoder.parameters[key]) for key in guessed}
    else:
        uncertainties = _uncertainties_of_guess(encoder)
    if value is None:
        key = encoder.schema()[name]
        if key.required:
            return profile
        value = key.default
    else:
        uncertainties.pop(name, None)
    return _with_encoder(profile, channel, replace(encoder, **{name: value}), uncertainties)


def guessed_keys(profile: Profile, channel: int) -> list[str]:
    """Return the keys of a channel whose values were invented, and neither typed nor fitted."""
    values = profile.channels[channel].parameters
    uncertainties = profile.uncertainties[channel] if profile.uncertainties else {}
    fitted = profile.of_channel(channel).calibration.get("fitted", ())
    return [
        key
        for key, uncertainty in uncertainties.items()
        if values.get(key) and uncertainty >= abs(values[key]) and key not in fitted
    ]


def _guess_encoder(kind: str, interval: float) -> Encoder:
    """Guess an encoder's values, but leave out those that the reconstruction can do without."""
    encoder = KINDS[kind].from_interval(interval)
    left_out: dict[str, Any] = {
        name: None for name, key in encoder.schema().items() if key.default is None
    }
    return replace(encoder, **left_out)


def _uncertainties_of_guess(encoder: Encoder) -> dict[str, float]:
    """Return the uncertainties of a circuit whose values are all invented."""
    values = encoder.parameters.items()
    return {key: abs(value) for key, value in values if value and not isinstance(value, bool)}


def _with_encoder(
    profile: Profile, channel: int, encoder: Encoder, uncertainties: Mapping[str, float]
) -> Profile:
    """Return the profile with one channel replaced. That channel alone loses its calibration."""

    def replace_entry(per_channel: Sequence[Any], blank: object, new: object) -> tuple[Any, ...]:
        """Set the channel's entry. A profile holds an empty tuple where all entries are blank."""
        entries = list(per_channel or [blank] * len(profile.channels))
        entries[channel] = new
        return tuple(entries) if any(entries) else ()

    records = replace_entry(profile.channel_calibrations, blank={}, new={})
    return replace(
        profile,
        channels=replace_entry(profile.channels, blank=None, new=encoder),
        uncertainties=replace_entry(profile.uncertainties, blank={}, new=uncertainties),
        covariances=replace_entry(profile.covariances, blank=None, new=None),
        channel_calibrations=records,
        calibration=profile.calibration if records else {},
    )
