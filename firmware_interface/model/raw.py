"""The raw profile, which shows a chip as it is and not as its profile corrects it.

A profile with an input curve or a refractory time undoes them in software, so its reconstruction
can be far cleaner than the circuit. The raw profile keeps only what turns events into volts: the
thresholds, the bias or offset, the leak and the sign.
"""

from dataclasses import replace

from firmware_interface.model.encoders import Encoder
from firmware_interface.model.encoders.key import CENTRE
from firmware_interface.model.encoders.terms import RANGE
from firmware_interface.model.profile import Profile

_NO_CORRECTION = (CENTRE, RANGE)  # terms that only say where the others apply


def raw_profile(profile: Profile) -> Profile:
    """Return the profile without its `corrections`. If it has none, return the same object."""
    if not corrections(profile):
        return profile
    return replace(profile.uncalibrated(), channels=tuple(map(_raw_encoder, profile.channels)))


def corrections(profile: Profile) -> tuple[str, ...]:
    """Name what the profile undoes on any channel, such as ``input curve`` or ``refractory``."""
    names: list[str] = []
    for encoder in profile.channels:
        schema, values = encoder.schema(), encoder.parameters | encoder.tables
        raw_values = _raw_encoder(encoder).parameters
        dropped = (key for key, value in values.items() if value and not raw_values.get(key))
        names += [schema[key].term or key for key in dropped]
    return tuple(name for name in dict.fromkeys(names) if name not in _NO_CORRECTION)


def _raw_encoder(encoder: Encoder) -> Encoder:
    """Drop the terms, and the rest times and delays, which are the optional keys in seconds."""
    keys = encoder.schema().items()
    times = {name: key.default for name, key in keys if key.unit == "s" and not key.required}
    return replace(encoder.textbook(), **times)
