"""Blind calibration: the values under which the samples are most nearly those of a bandlimited
signal.

Only the error outside the band can be seen, and only that inside it matters. So a change is made
only where it takes away most of the residual, and where it alters the signal by much more than
the residual that remains could hide.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from calibration import inference, parameters
from calibration.intervals import Intervals, require_enough
from calibration.known import pulse_for
from calibration.parameters import Values, listed, with_values
from calibration.result import Fit, Residuals
from firmware_interface.arrays import Floats, Mask
from firmware_interface.encoders import Encoder
from firmware_interface.encoders.base import PARAMETERS
from firmware_interface.events import Events
from firmware_interface.profile import Profile
from firmware_interface.progress import Progress, quietly
from firmware_interface.samples import Samples, leaky_length
from firmware_interface.units import format_si

# ``s - S u`` for the bandlimited ``u`` that explains the samples best.
Unexplained = Callable[[Samples], Floats]

# The other keys only set the gain and the offset, or shift the signal in time.
_VISIBLE = {
    "iaf": ("leak", "refractory"),
    "bipolar": ("threshold_low", "leak", "refractory"),
    "asdm": ("threshold", "leak", "delay_fall", "delay"),
}
_MAX_INTERVALS = 3000
_MIN_DENSITY = 1.3
_STEP = 1e-4
_OUTLIER = 6.0
_NEEDED = 1.1  # a key is kept if the residual is this many times larger without it
_CLEAR = 1.5  # how many times a change must exceed what remains unknown
_UNAVERAGED = 0.1  # of the residual, taken to be a fault of the model
_POOR = 0.01  # of the signal


def fit_blind(
    events: Events, nominal: Profile, unexplained: Unexplained, *, progress: Progress = quietly
) -> Fit:
    """The circuit from the events of an unknown signal within the profile's bandwidth."""
    encoder, bandwidth = nominal.encoder, nominal.require_bandwidth()
    keys = parameters.keys_of(encoder)
    first = int(events.ticks[0]) if len(events) else 0
    true = replace(events, tick=events.tick * float(nominal.clock_scale))
    intervals = _liveliest(Intervals.of(true, encoder, first))
    typical = float(np.median(intervals.length))
    start = parameters.values_of(encoder, typical)
    search = _Search(encoder, intervals, start, unexplained, pulse_for(progress))
    search = search.without_faults()

    density = 1 / (2 * bandwidth * float(np.mean(search.intervals.length)))
    values = start
    uncertainty: Values = {}
    if density < _MIN_DENSITY:
        reason = (
            f"With {density:.2g} samples a Nyquist period, any values explain the events. "
            "Lower the bandwidth to that of the signal."
        )
    elif "threshold" not in encoder.parameters:
        reason = "Whole periods need none of what the events could show. Add a threshold."
    else:
        values, uncertainty = search.best(_VISIBLE[encoder.kind])
        reason = "The events do not show them clearly enough. Use --input or --generator."

    before, after = (float(np.linalg.norm(search.errors(own))) for own in (start, values))
    unseen = [key for key in keys if key not in _VISIBLE[encoder.kind]]
    alone = [key for key in _VISIBLE[encoder.kind] if values[key] == start[key]]
    notes = [
        f"The part of the samples that no signal below {format_si(bandwidth, 'Hz')} explains "
        + (f"fell from {_share(before)} to " if uncertainty else "is ")
        + f"{_share(after)} of the signal.",
        f"Events alone cannot show gain or offset, so {listed(unseen)} were left alone.",
    ]
    if moved := [key for key in keys if values[key] != start[key] and key not in uncertainty]:
        notes.append(
            f"The delay common to both edges cannot be seen either; {listed(moved)} was set so "
            "that the signal does not move in time."
        )
    if alone:
        notes.append(f"Also left alone: {listed(alone)}. {reason}")
    warnings = []
    if after > _POOR:
        warnings.append(
            f"The events fit the {encoder.kind} model badly: {_share(after)} of the signal is "
            "unexplained. Check that the signal is large and stays within the bandwidth."
        )
    fitted = with_values(encoder, values) if uncertainty else encoder
    residuals = search.residuals(values, first * true.tick)
    return Fit(fitted, nominal.clock_ppm, uncertainty, residuals, tuple(notes), tuple(warnings))


@dataclass(frozen=True)
class _Search:
    encoder: Encoder
    intervals: Intervals
    nominal: Values
    unexplained: Unexplained
    pulse: Callable[[], None]

    @property
    def scales(self) -> Values:
        return parameters.scales_of(self.nominal, float(np.median(self.intervals.length)))

    def without_faults(self) -> "_Search":
        """Without the intervals at missed and doubled events, which stand out of the residual."""
        intervals = self.intervals
        shortest = 1.1 * max(self.nominal.get(k, 0) for k in ("refractory", "delay", "delay_fall"))
        odd = intervals.length <= shortest
        if self.encoder.polarity != "required":  # a bipolar encoder's rate swings by nature
            odd |= ~intervals.usual()
        search = self._without(odd)
        for _ in range(4):
            size = np.abs(search.errors(self.nominal))
            # A fault spreads to its neighbours, so only the peaks are taken for faults.
            peaks = (size >= np.roll(size, 1)) & (size >= np.roll(size, -1))
            odd = peaks & (size > _OUTLIER * np.quantile(size, 0.68))
            if not odd.any():
                break
            search = search._without(odd)
        return search

    def best(self, keys: Sequence[str]) -> tuple[Values, Values]:
        """The values, and the uncertainties of those that were changed."""
        delays = [key for key in keys if key.startswith("delay")]
        others = [key for key in keys if key not in delays]
        # Only the difference of the two delays can be seen, so one of them stays.
        fits = [(self._fit(free), free) for free in [[*others, d] for d in delays] or [others]]
        values, free = min(fits, key=lambda fit: self._size(fit[0]))
        visible, least = list(free), self._size(values)
        while free:
            fewer = [list(some) for some in itertools.combinations(free, len(free) - 1)]
            trial, kept = min(((self._fit(f), f) for f in fewer), key=lambda t: self._size(t[0]))
            if self._size(trial) > _NEEDED * least:
                break
            values, free = trial, kept
        remaining = self._size(values)
        if self._size(self.nominal) < _CLEAR * remaining:
            return self.nominal, {}
        outside = self._jacobian(self.errors, values, visible)
        inside = self._jacobian(self._signal, values, visible)
        # At worst all that remains is a fault of the model, which has pulled the values this far.
        worst = inference.covariance(outside / remaining)
        hidden = float(np.sqrt(np.linalg.eigvals(inside.T @ inside @ worst).real.max()))
        if np.linalg.norm(self._signal(values) - self._signal(self.nominal)) < _CLEAR * hidden:
            return self.nominal, {}
        # Noise averages out and a fault does not, and the events cannot tell the two apart.
        share = 1.0 if remaining > _POOR else _UNAVERAGED**2 + 1 / len(outside)
        spread = dict(zip(visible, np.sqrt(share * np.diag(worst)).tolist(), strict=True))
        if set(delays) & set(free):
            values = self._kept_in_time(values, free)
        return values, {key: spread[key] * self.scales[key] for key in free}

    def errors(self, values: Values) -> Floats:
        """The unexplained part, with the paper's weights, as a share of the signal's swing."""
        self.pulse()
        samples = self._samples(values)
        swing = float(np.linalg.norm(_varying(samples)))
        return np.asarray(self.unexplained(samples) / np.sqrt(samples.kernel_energy) / swing)

    def residuals(self, values: Values, origin: float) -> Residuals:
        samples = self._samples(values)
        kept = leaky_length(samples.stop - samples.start, samples.leak)
        time, rate = self.intervals.middle + origin, 1 / self.intervals.length
        error = self.unexplained(samples) / kept
        return Residuals(time, samples.value / kept, rate, error, np.ones(len(time), bool))

    def _kept_in_time(self, values: Values, free: Sequence[str]) -> Values:
        """With the common delay at which the signal comes no later than it did.

        Unequal delays prove the nominal ones wrong, and the common one cannot be seen. A leak
        that was left out had made up for some of it, by moving each sample's weight.
        """
        length = self.intervals.length
        later = (values["leak"] - self.nominal["leak"]) * np.average(length**2, weights=length) / 12
        later -= sum(values[key] - self.nominal[key] for key in ("delay", "delay_fall")) / 2
        if later <= 0:
            return values
        delays = {key: values[key] + float(later) for key in ("delay", "delay_fall")}
        return replace(self, nominal=values | delays)._fit(free)

    def _without(self, odd: Mask) -> "_Search":
        kept = self.intervals[~self.intervals.with_neighbours(odd)]
        require_enough(len(kept), " that fit the nominal profile")
        return replace(self, intervals=kept)

    def _samples(self, values: Values) -> Samples:
        own, start = self.intervals.samples(with_values(self.encoder, values)), self.intervals.start
        return replace(own, start=own.start + start, stop=own.stop + start)

    def _size(self, values: Values) -> float:
        return float(np.linalg.norm(self.errors(values))) + 1e-7

    def _signal(self, values: Values) -> Floats:
        """The part of the samples within the band, with no gain and no offset."""
        samples = self._samples(values)
        varying = _varying(replace(samples, value=samples.value - self.unexplained(samples)))
        return varying / float(np.linalg.norm(varying))

    def _fit(self, free: Sequence[str]) -> Values:
        if not free:
            return self.nominal
        scale = np.array([self.scales[key] for key in free])
        start = np.array([self.nominal[key] for key in free])
        least = np.array([parameters.lowest(self.encoder, k, self.nominal[k]) for k in free])
        shortest = 0.95 * float(self.intervals.length.min())
        most = np.array([shortest if PARAMETERS[k][0] == "s" else np.inf for k in free])

        def named(point: Floats) -> Values:
            within = np.clip(start + (point - 1) * scale, least, most)
            return self.nominal | dict(zip(free, within.tolist(), strict=True))

        found = least_squares(
            lambda point: self.errors(named(point)),
            np.ones(len(free)),
            bounds=(1 + (least - start) / scale, 1 + (most - start) / scale),
            method="dogbox",
            diff_step=_STEP,
            ftol=1e-4,
            gtol=None,
            max_nfev=25,
        )
        return named(found.x)

    def _jacobian(
        self, function: Callable[[Values], Floats], values: Values, keys: Sequence[str]
    ) -> Floats:
        here, scales = function(values), self.scales
        moved = [function(values | {key: values[key] + _STEP * scales[key]}) for key in keys]
        return np.asarray((np.column_stack(moved) - here[:, None]) / _STEP)


def _varying(samples: Samples) -> Floats:
    """The weighted samples, less those of the nearest constant."""
    weight = 1 / np.sqrt(samples.kernel_energy)
    value, volt = (
        samples.value * weight,
        weight * leaky_length(samples.stop - samples.start, samples.leak),
    )
    return np.asarray(value - volt * (volt @ value) / (volt @ volt) + 1e-12 * np.abs(value).max())


def _liveliest(intervals: Intervals) -> Intervals:
    """Of a long record, the stretch in which the signal is largest."""
    require_enough(len(intervals))
    count = len(intervals) // _MAX_INTERVALS
    if not count:
        return intervals
    rates = 1 / intervals.length[: count * _MAX_INTERVALS].reshape(count, -1)
    low, high = np.quantile(rates, [0.1, 0.9], axis=1)
    first = int(np.argmax(high - low)) * _MAX_INTERVALS
    return intervals[first : first + _MAX_INTERVALS]


def _share(fraction: float) -> str:
    return f"{100 * fraction:.2g} %" if fraction < 0.1 else f"{100 * fraction:.0f} %"
