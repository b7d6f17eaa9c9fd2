"""The boards that ``sim://NAME`` stands for, and how a real one would differ from its schematic."""

from dataclasses import replace
from typing import Any

import numpy as np

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import Asdm, Bipolar, Delta, IntegrateAndFire, Levels, Pwm

USUAL = "asdm"  # the preset of a plain sim://
BANDWIDTH = 4000.0  # Hz

# For inputs within ±0.5 V, the circuits with a bias give three or more events a Nyquist period.
PRESETS = {
    "iaf": Profile((IntegrateAndFire(threshold=6e-5, bias=2.0, leak=1000.0),), BANDWIDTH),
    "asdm": Profile((Asdm(threshold=3e-5, bias=2.0),), BANDWIDTH),
    "bipolar": Profile((Bipolar(threshold=1.5e-6),), BANDWIDTH),
    "levels": Profile((Levels(step=0.02),), BANDWIDTH),
    "delta": Profile((Delta(step_up=0.02, step_down=0.02, refractory=5e-7),), BANDWIDTH),
    "pwm": Profile((Pwm(low=-1.0, high=1.0, carrier="sawtooth", frequency=32e3),), BANDWIDTH),
    "mixed": Profile(
        (
            IntegrateAndFire(threshold=6e-5, bias=2.0),
            IntegrateAndFire(threshold=7e-5, bias=2.2, leak=1000.0),
            Asdm(threshold=3e-5, bias=2.0),
        ),
        BANDWIDTH,
        ((1.0, 0.25), (0.25, 1.0), (0.6, -0.6)),
    ),
}
PRESETS["pico"] = PRESETS["asdm"]
# The options that a preset has unless the address gives others.
OPTIONS = {"pico": {"tick": "16n", "reference": "100k", "adc": "rp2040"}}

# The keys that a mismatch scales. Their errors are drawn in this order.
_TOLERANCED = (
    "threshold",
    "threshold_low",
    "bias",
    "leak",
    "refractory",
    "step",
    "step_up",
    "step_down",
    "low",
    "high",
)
_OFFSET_SCALE = 0.1  # volts; an offset is nominally zero, so its mismatch is a share of this


def with_bandwidth(profile: Profile, bandwidth: float) -> Profile:
    """Return the board made faster or slower for another bandwidth, at the same density."""
    time_scale = profile.require_bandwidth() / profile.require_bandwidth(bandwidth)

    def scaled(encoder: Encoder) -> Encoder:
        keys = encoder.schema()
        changes = {
            name: value * keys[name].scale(volts=1, seconds=time_scale)
            for name, value in encoder.parameters.items()
            if keys[name].unit
        }
        return replace(encoder, **changes)

    return replace(profile, channels=tuple(map(scaled, profile.channels)), bandwidth=bandwidth)


def as_built(nominal: Profile, mismatch: float, rng: np.random.Generator) -> Profile:
    """Return a board whose every part is off by between half of ``mismatch`` and all of it."""

    def error() -> float:
        return float(mismatch * rng.uniform(0.5, 1) * rng.choice([-1, 1]))

    def built(encoder: Encoder) -> Encoder:
        values = encoder.parameters
        changes: dict[str, Any] = {
            key: values[key] * (1 + error()) for key in _TOLERANCED if key in values
        }
        if "offset" in values:
            changes["offset"] = values["offset"] + _OFFSET_SCALE * error()
        return replace(encoder, **changes)

    return replace(nominal, channels=tuple(map(built, nominal.channels)))
