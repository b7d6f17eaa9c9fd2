"""What a calibration expects on inputs that it has not seen: tones all over the band."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Encoder, Mask, format_si
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import Equations, EventRows, nodes_for
from firmware_interface.model.propagation import beyond_range, propagated
from firmware_interface.model.trace import SAMPLES_A_CYCLE, EvenSignal

_TONES = 9
_FEWEST_ROWS, _MOST_ROWS = 20, 3000
_NEWTON_STEPS = 6
_FULL = 0.6  # of what drives the circuit: with more, its intervals grow too long to decode
_LEAST_PERIODS = 100  # Nyquist periods of the tones
_POORER_DB = 10.0  # than the calibration's own input, from which another stimulus is advised


@dataclass(frozen=True)
class Outlook:
    """The SNR that is expected, in dB. Each is None where the circuit would not follow the input.

    Attributes:
        within_db: For tones over the calibrated range.
        full_db: For tones over ``full``, which is all that the circuit can take.
        worst: The largest error in volts that the covariance gives within the calibrated range.
    """

    calibrated: tuple[float, float]
    full: tuple[float, float]
    band: float
    within_db: float | None
    full_db: float | None
    worst: float | None

    @classmethod
    def of(
        cls, encoder: Encoder, covariance: Covariance, rows: EventRows, band: float, noise: float
    ) -> Outlook:
        """``rows`` are the calibration's, and ``noise`` the volts that it left within the band."""
        assert covariance.input_range
        low, high = calibrated = covariance.input_range
        middle, reach = (low + high) / 2, _FULL * max(encoder.full_scale, 0.0)
        full = (middle - reach, middle + reach) if reach > high - low else calibrated

        def expected(volts: tuple[float, float]) -> tuple[float | None, float | None]:
            tones = _tones(volts, band)
            fired = _fired(encoder, rows, tones, band)
            if len(fired) < _FEWEST_ROWS:
                return None, None
            errors = propagated(encoder, covariance, fired, tones, band)
            power = np.mean(errors**2) + np.mean(beyond_range(covariance, tones.value) ** 2)
            decibels = 10 * math.log10(tones.value.var() / (power + noise**2))
            return decibels, float(f"{errors.max():.2g}")

        within_db, worst = expected(calibrated)
        full_db = within_db if full == calibrated else expected(full)[0]
        return cls(calibrated, full, band, within_db, full_db, worst)

    def notes(self, noise: float) -> Iterator[str]:
        """Yield what the profile is good for, and which stimulus would settle the rest."""
        if self.within_db is None:
            return
        band = format_si(self.band, "Hz", 3)
        text = f"Expect {max(self.within_db, 0):.0f} dB for tones up to {band} "
        text += _between(self.calibrated)
        if self.full != self.calibrated and self.full_db is not None:
            text += f", and {max(self.full_db, 0):.0f} dB for a full input {_between(self.full)}"
        yield f"{text}."
        # Tones that reach a range's ends have an rms of about a sixth of it.
        noise_db = 20 * math.log10((self.calibrated[1] - self.calibrated[0]) / 6 / noise)
        lacking = [f"several tones spread up to {band}"] * (self.within_db < noise_db - _POORER_DB)
        lacking += ["an input as large as the real one"] * (self.full != self.calibrated)
        if lacking:
            yield (
                "The profile is good for inputs like this one, and the error bars grow for others. "
                f"To settle the rest, calibrate on {', and on '.join(lacking)}."
            )


def _between(volts: tuple[float, float]) -> str:
    low, high = volts
    digits = 3 + max(math.floor(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return f"from {format_si(low, 'V', digits)} to {format_si(high, 'V', digits)}"


def _tones(volts: tuple[float, float], band: float) -> EvenSignal:
    step, rng = 1 / (SAMPLES_A_CYCLE * band), np.random.default_rng(0)
    time = np.arange(_LEAST_PERIODS * SAMPLES_A_CYCLE // 2) * step
    hertz = band * (np.arange(_TONES) + rng.uniform(0.3, 0.9, _TONES)) / _TONES
    tones = np.cos(2 * np.pi * (np.outer(time, hertz) + rng.random(_TONES))).sum(axis=1)
    return EvenSignal(0.0, step, np.interp(tones, [tones.min(), tones.max()], volts))


def _fired(encoder: Encoder, like: EventRows, tones: EvenSignal, band: float) -> EventRows:
    """Return samples as the circuit would make them of the tones, each from a start of its own."""
    interval = float(np.median(like.length))
    count = min(math.ceil(tones.stop / interval), _MOST_ROWS)
    rows = replace(like[np.arange(count) % len(like)], origin=0.0)
    time = interval * (np.arange(count)[:, None] + np.arange(like.time.shape[1]))
    varying = tones.filtered(np.ones_like)
    nodes = nodes_for(2 * interval * 2 * band)

    def solved(rows: EventRows, moved: int) -> tuple[EventRows, Mask]:
        """Move each row's first or last event until its equation holds. Say where it does."""
        for _ in range(_NEWTON_STEPS):
            equations = Equations(encoder, rows, lambda at: tones.level + varying(at), nodes)
            speed, length = equations.by_events[:, moved], np.diff(rows.time)[:, moved]
            step = np.clip(-equations.error * speed / (speed**2 + 1e-300), -length / 2, length / 2)
            rows = replace(rows, time=rows.time + np.outer(step, np.eye(time.shape[1])[moved]))
        return rows, np.abs(step) < 1e-4 * length

    # The interval before each has to suit the tones too, since the circuit may remember it.
    turn = np.int8(-1 if encoder.alternates else 1)
    earlier, _ = solved(replace(rows, time=time - interval, polarity=rows.polarity * turn), 0)
    rows, holds = solved(replace(rows, time=time, before=np.diff(earlier.time)[:, 0]), -1)
    return rows[holds & (earlier.time[:, 0] > 0) & (rows.time[:, -1] < tones.stop)]
