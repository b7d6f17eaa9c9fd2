"""The SNR that a calibration expects on an input that it has not seen.

That input is a sum of tones all over the band. The fitted circuit's events for it are worked out,
and the covariance is carried through them just as a reconstruction would do.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmware_interface.model import Encoder, Floats, Mask, format_si
from firmware_interface.model.covariance import Covariance
from firmware_interface.model.equations import Equations, EventRows, nodes_for
from firmware_interface.model.even_signal import SAMPLES_A_CYCLE, EvenSignal
from firmware_interface.model.propagation import beyond_range, sample_errors
from firmware_interface.model.units import round_to_digits

_TONE_COUNT = 9
_TONE_PERIODS = 100  # Nyquist periods that the tones last
_MIN_ROWS = 20
_MAX_ROWS = 3000
_NEWTON_STEPS = 6
_FULL_SHARE = 0.6  # of the bias; with a larger input the intervals grow too long to decode
# Another stimulus is advised if the forecast is this far below what the noise alone allows.
_ADVISED_LOSS_DB = 10.0


@dataclass(frozen=True)
class SnrForecast:
    """The SNR to expect. A figure is None where the circuit would not follow the input.

    Attributes:
        calibrated_range: The volts that the calibration has seen.
        full_range: All the volts that the circuit can take. It equals ``calibrated_range`` unless
            it is over twice as wide.
        noise: The rms volts that the fit left within the band.
        calibrated_db: The SNR for tones over ``calibrated_range``.
        full_db: The SNR for tones over ``full_range``.
        worst_error: The largest error in volts that the covariance gives for the tones over
            ``calibrated_range``.
    """

    calibrated_range: tuple[float, float]
    full_range: tuple[float, float]
    bandwidth: float
    noise: float
    calibrated_db: float | None
    full_db: float | None
    worst_error: float | None

    @classmethod
    def of(
        cls,
        encoder: Encoder,
        covariance: Covariance,
        rows: EventRows,
        bandwidth: float,
        noise: float,
    ) -> SnrForecast:
        """Make the forecast for a circuit that was fitted to these rows."""
        assert covariance.input_range
        calibrated = full = covariance.input_range
        low, high = calibrated
        middle = (low + high) / 2
        reach = _FULL_SHARE * max(encoder.full_scale, 0.0)
        if reach > high - low:
            full = middle - reach, middle + reach

        def snr_and_worst(input_range: tuple[float, float]) -> tuple[float | None, float | None]:
            tones = _tones(input_range, bandwidth)
            new_rows = _rows_for(encoder, rows, tones, bandwidth)
            if len(new_rows) < _MIN_ROWS:
                return None, None
            errors = sample_errors(encoder, covariance, new_rows, tones, bandwidth)
            power = np.mean(errors**2) + np.mean(beyond_range(covariance, tones.value) ** 2)
            snr_db = 10 * math.log10(tones.value.var() / (power + noise**2))
            return snr_db, round_to_digits(errors.max(), 2)

        calibrated_db, worst_error = snr_and_worst(calibrated)
        full_db = calibrated_db
        if full != calibrated:
            full_db, _ = snr_and_worst(full)
        return cls(calibrated, full, bandwidth, noise, calibrated_db, full_db, worst_error)

    def notes(self) -> Iterator[str]:
        """Yield what the profile is good for, and which stimulus would make it good for more."""
        if self.calibrated_db is None:
            return
        was_small = self.full_range != self.calibrated_range
        band = format_si(self.bandwidth, "Hz", 3)
        text = f"Expect {max(self.calibrated_db, 0):.0f} dB SNR for tones up to {band} that stay "
        text += _range_text(self.calibrated_range)
        if was_small and self.full_db is not None:
            text += f", and {max(self.full_db, 0):.0f} dB for larger ones "
            text += _range_text(self.full_range)
        yield f"{text}."

        # Tones that reach a range's ends have an rms of about a sixth of it.
        low, high = self.calibrated_range
        noise_only_db = 20 * math.log10((high - low) / 6 / self.noise)
        advice = []
        if self.calibrated_db < noise_only_db - _ADVISED_LOSS_DB:
            advice.append(f"several tones spread up to {band}")
        if was_small:
            advice.append("an input as large as the real one")
        if advice:
            yield (
                "The profile is good for inputs like this one, and the error bars grow for others. "
                f"To cover those too, calibrate on {', and on '.join(advice)}."
            )


def _range_text(input_range: tuple[float, float]) -> str:
    """Return ``between ... and ...``, with more digits for a narrow range far from 0 V."""
    low, high = input_range
    digits = 3 + max(math.floor(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return f"between {format_si(low, 'V', digits)} and {format_si(high, 'V', digits)}"


def _tones(input_range: tuple[float, float], bandwidth: float) -> EvenSignal:
    """Return a sum of tones spread over the band, which just fills this range."""
    rng = np.random.default_rng(0)
    step = 1 / (SAMPLES_A_CYCLE * bandwidth)
    time = np.arange(_TONE_PERIODS * SAMPLES_A_CYCLE // 2) * step
    hertz = bandwidth * (np.arange(_TONE_COUNT) + rng.uniform(0.3, 0.9, _TONE_COUNT)) / _TONE_COUNT
    tones = np.cos(2 * np.pi * (np.outer(time, hertz) + rng.random(_TONE_COUNT))).sum(axis=1)
    return EvenSignal(0.0, step, np.interp(tones, [tones.min(), tones.max()], input_range))


def _rows_for(
    encoder: Encoder, template: EventRows, tones: EvenSignal, bandwidth: float
) -> EventRows:
    """Return samples as the circuit would make them of the tones.

    The circuit is not simulated. Each row starts at a time of its own, with polarities from
    ``template``, and Newton's method finds where it ends. Rows that find no end are left out.
    """
    interval = float(np.median(template.length))
    count = min(math.ceil(tones.stop / interval), _MAX_ROWS)
    events_per_row = template.time.shape[1]
    template = replace(template[np.arange(count) % len(template)], origin=0.0)
    time = interval * (np.arange(count)[:, None] + np.arange(events_per_row))
    varying = tones.filtered(np.ones_like)
    node_count = nodes_for(2 * interval * 2 * bandwidth)  # for twice the usual interval

    def input_at(times: Floats) -> Floats:
        return tones.level + varying(times)

    def solve_for(rows: EventRows, event: int) -> tuple[EventRows, Mask]:
        """Move this event of each row until its equation holds. Also mark the rows that settled."""
        for _ in range(_NEWTON_STEPS):
            equations = Equations(encoder, rows, input_at, node_count)
            speed = equations.by_events[:, event]
            length = np.diff(rows.time)[:, event]
            step = np.clip(-equations.error * speed / (speed**2 + 1e-300), -length / 2, length / 2)
            rows = replace(rows, time=rows.time + np.outer(step, np.eye(events_per_row)[event]))
        return rows, np.abs(step) < 1e-4 * length

    # The interval before each row has to suit the tones too, since the circuit may remember it.
    polarity_before = -template.polarity if encoder.alternates else template.polarity
    earlier, _ = solve_for(replace(template, time=time - interval, polarity=polarity_before), 0)
    rows, settled = solve_for(replace(template, time=time, before=np.diff(earlier.time)[:, 0]), -1)
    return rows[settled & (earlier.time[:, 0] > 0) & (rows.time[:, -1] < tones.stop)]
