"""Random records with their true profile, and a judge of what is decoded from them.

    python -m tests.random_records FIRST COUNT [MODEL]    prints the seeds that fail, and totals

A record is a kind, an input, a density, a jitter, a fault and a route. The Nyquist period is 1 s.
The circuits are integrated here on a fine grid, with no help from the product.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numba
import numpy as np

import station

FINE, TICK = 256, 1e-5  # grid points a period; seconds


def pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def grid(periods):
    return np.arange(periods * FINE) / FINE


def sine(rng, t, low, high):
    """A whole number of cycles at a frequency between two."""
    periods = len(t) // FINE
    cycles = rng.integers(max(round(low * periods), 1), round(high * periods) + 1)
    return np.sin(2 * np.pi * cycles * t / periods + rng.uniform(0, 7))


def tones(rng, t, count):
    lines = np.zeros(len(t) // 2 + 1, complex)
    cycles = rng.permutation(np.arange(4, int(0.48 * len(t) / FINE)))[:count]
    lines[cycles] = rng.uniform(0.3, 1, len(cycles)) * np.exp(7j * rng.random(len(cycles)))
    x = np.fft.irfft(lines)
    return x / np.abs(x).max()


def places(rng, t, apart):
    centres = np.arange(apart * 2 / 3, t[-1] - apart / 3, apart)
    return centres + rng.uniform(-1, 1, len(centres)) * apart / 6


def bump(t, centre, width):
    return np.exp(-(np.minimum(np.abs(t - centre) / width, 20) ** 2))


def bursts(rng, t):
    return sum(bump(t, c, 20) * np.sin(rng.uniform(0.3, 2.5) * t) for c in places(rng, t, 300))


def pulses(rng, t):
    each = (pick(rng, [-1, 1]) * bump(t, c, rng.uniform(0.2, 0.6)) for c in places(rng, t, 300))
    return 0.3 * tones(rng, t, 5) + sum(each)


def chirp(rng, t):
    low, high = rng.uniform(0.01, 0.1), rng.uniform(0.25, 0.46)
    return np.sin(2 * np.pi * (low * t + (high - low) * t**2 / 2 / t[-1]))


def steps(rng, t):
    centres = places(rng, t, 250)
    heights = np.diff([0, *rng.uniform(-0.7, 0.7, len(centres) - 1), 0])
    edges = (np.tanh((t - c) / rng.uniform(0.1, 0.5)) for c in centres)
    return 0.3 * tones(rng, t, 4) + sum(
        h * (1 + e) / 2 for h, e in zip(heights, edges, strict=True)
    )


def beats(rng, t):
    since = t % rng.uniform(55, 80)
    beat = 0.85 * bump(since, 20, 0.9) - 0.2 * bump(since, 21.6, 0.6) + 0.15 * bump(since, 38, 4)
    return pick(rng, [-1, 1]) * (beat + 0.1 * tones(rng, t, 30))


IN_THE_BAND = {
    "tones": lambda rng, t: tones(rng, t, 6),
    "noise": lambda rng, t: tones(rng, t, 600),
    "slow sine": lambda rng, t: sine(rng, t, 0.0015, 0.015),
    "fast sine": lambda rng, t: sine(rng, t, 0.3, 0.475),
    "bursts": bursts,
    "chirp": chirp,
    "offset": lambda rng, t: pick(rng, [-0.7, 0.7]) + 0.3 * tones(rng, t, 4),
    "small": lambda rng, t: 0.1 * tones(rng, t, 5),
}
ABOVE_THE_BAND = {
    "pulses": pulses,
    "square": lambda rng, t: 0.8 * np.tanh(rng.uniform(10, 60) * sine(rng, t, 0.005, 0.03)),
    "steps": steps,
    "beats": beats,
    "hum": lambda rng, t: 0.9 * tones(rng, t, 5) + 0.1 * sine(rng, t, 0.7, 1.3),
}
INPUTS = IN_THE_BAND | ABOVE_THE_BAND
# What a band-pass input may have far below its band, and its result may not.
BELOW_THE_BAND = {
    "nothing": lambda rng, t: 0.0,
    "bias": lambda rng, t: rng.uniform(-0.02, 0.02),
    "mains": lambda rng, t: 0.01 * sine(rng, t, 0.005, 0.02),
}
MODELS = ["bandlimited", "smooth", "band-pass"]


def moved_up(x, low):
    """The same spectrum, from ``low`` on."""
    lines = np.fft.fft(x)
    lines[1:] *= 2 * (np.fft.fftfreq(len(x))[1:] > 0)
    moved = np.fft.ifft(np.roll(lines, round(low * len(x) / FINE))).real
    return moved * np.abs(x).max() / np.abs(moved).max()


def band_for(rng, density):
    """A band half a hertz wide, mostly one that suits the density. Its edges are whole lines."""
    carriers = [odd * density / 4 for odd in (1, 3, 5, 7) if 0.5 < odd * density / 4 < 2.7]
    carrier = pick(rng, carriers) if rng.random() < 0.75 else rng.uniform(0.4, 2.7)
    low = round(64 * (carrier - 0.25)) / 64
    return low, low + 0.5


def some(rng, times, share):
    """The numbers of a share of the events, and at least one, after the first tenth."""
    later = np.arange(len(times) // 10, len(times) - 3)
    return np.sort(rng.choice(later, max(round(share * len(times)), 1), replace=False))


def lost(share, run=(1, 1)):
    """Runs of events are lost, whose lengths lie between two numbers."""

    def fault(rng, times, signs):
        runs = [k + np.arange(rng.integers(run[0], run[1] + 1)) for k in some(rng, times, share)]
        kept = ~np.isin(np.arange(len(times)), np.concatenate(runs))
        return times[kept], signs[kept]

    return fault


def added(least, most):
    """Some intervals get one more event, at a share of their length between two numbers."""

    def fault(rng, times, signs):
        after = some(rng, times, 0.002)
        new = times[after] + rng.uniform(least, most, len(after)) * np.diff(times)[after]
        return np.insert(times, after + 1, new), np.insert(signs, after + 1, signs[after])

    return fault


def late(rng, times, signs):
    moved, which = times.copy(), some(rng, times, 0.001)
    moved[which] += rng.uniform(0.2, 0.8, len(which)) * np.diff(times)[which]
    return moved, signs


def interference(rng, times, signs):
    (first,) = some(rng, times, 0)
    new = np.sort(rng.uniform(times[first], times[first + 3], rng.integers(3, 9)))
    where = np.searchsorted(times, new)
    return np.insert(times, where, new), np.insert(signs, where, rng.choice([-1, 1], len(new)))


FAULTS = {
    "none": lambda rng, times, signs: (times, signs),
    "one missed": lost(0),
    "missed": lost(0.002),
    "pairs missed": lost(0.001, run=(2, 2)),
    "many missed": lost(0.05),
    "hole": lost(0, run=(4, 24)),
    "outage": lost(0, run=(40, 120)),
    "stray": added(0.3, 0.7),
    "bounce": added(0.005, 0.05),
    "late": late,
    "interference": interference,
}


def whole(events, profile, **options):
    return station.reconstruct(events, profile, rate=2, quiet=True, **options)


def streamed(events, profile, size, **options):
    live = station.Reconstructor(profile, rate=2, sigma=True, quiet=True, **options)
    pieces = [live.push(events[first : first + size]) for first in range(0, len(events), size)]
    return station.Waveform.concatenate([*pieces, live.flush()])


ROUTES = {
    "whole": whole,
    "span": lambda events, profile, **options: whole(
        events, profile, span=tuple(events.times[-1] * np.r_[0.6, 0.9]), **options
    ),
    "slice": lambda events, profile, **options: whole(
        events[len(events) // 3 | 1 :], profile, **options
    ),
    "stream": partial(streamed, size=700),
    "short stream": partial(streamed, size=333, short_delay=True),
}
KINDS = ["iaf", "leaky iaf", "asdm", "asdm with no polarity", "levels"]
KINDS += ["delta", "sawtooth pwm", "triangle pwm"]
COUNTING = ("levels", "delta")


@numba.njit
def integrate(x, threshold, leak, alternating):
    """The times at which ``v' = 1 ± x - leak v`` reaches the threshold, by Heun's rule."""
    times, count, step = np.empty(len(x)), 0, 1 / FINE
    state, sign = 0.0, 1.0  # an ASDM is followed in the direction in which it is ramping
    for k in range(len(x) - 1):
        first = 1 + sign * x[k] - leak * state
        last = 1 + sign * x[k + 1] - leak * (state + step * first)
        after = state + step * (first + last) / 2
        if after < threshold:
            state = after
            continue
        missing = (threshold - state) / step
        share = 2 * missing / (first + np.sqrt(max(first**2 + 2 * (last - first) * missing, 0.0)))
        times[count], count = (k + share) * step, count + 1
        state, sign = (-threshold, -sign) if alternating else (0.0, 1.0)
        rest, middle = (1 - share) * step, x[k] + (x[k + 1] - x[k]) * (1 + share) / 2
        state += rest * (1 + sign * middle - leak * state) * (1 - leak * rest / 2)
    return times[:count]


@numba.njit
def follow(x, up, down, rest):
    """The spikes of a delta modulator that starts by holding zero, and their signs."""
    times, signs, count = np.empty(len(x)), np.empty(len(x), np.int64), 0
    held, at = 0.0, 0.0  # `at` is in grid points
    while at < len(x) - 3 - rest * FINE and count < len(x):
        k = int(at)
        if held - down < x[k + 1] < held + up:
            at = k + 1.0
            continue
        sign = 1 if x[k + 1] > held else -1
        at = max(k + (held + (up if sign > 0 else -down) - x[k]) / (x[k + 1] - x[k]), at)
        times[count], signs[count], count = at / FINE, sign, count + 1
        at += rest * FINE
        held = x[int(at)] + (at - int(at)) * (x[int(at) + 1] - x[int(at)])
    return times[:count], signs[:count]


def compare(x, carrier, density):
    """The edges of a comparator between ``x`` and a carrier from -1 to 1, and their signs."""
    t = np.arange(len(x)) / FINE
    starts = np.arange(1, int(t[-1] * density) - 1) / density
    rise, fall = starts, starts
    for _ in range(60):
        high = [(1 + np.interp(edges, t, x)) / 2 / density for edges in (rise, fall)]
        if carrier == "sawtooth":
            fall = (fall + starts + high[1]) / 2
        else:
            rise, fall = (rise + starts - high[0] / 2) / 2, (fall + starts + high[1] / 2) / 2
    return np.column_stack([rise, fall]).ravel(), np.resize([1, -1], 2 * len(starts))


def encode(x, kind, density):
    """The times, their polarities, and the profile."""
    if kind == "levels":
        level = np.floor(x / 0.05 + 1e-9)
        before = np.flatnonzero(np.diff(level))
        crossed = np.maximum(level[before], level[before + 1]) * 0.05
        times = (before + (crossed - x[before]) / np.diff(x)[before]) / FINE
        signs = np.sign(np.diff(level)[before]).astype(int)
        keys = {"kind": "levels", "step": 0.05, "first_level": crossed[0]}
    elif kind == "delta":
        step = np.ptp(x) / (12 * density)
        keys = {"kind": "delta", "step_up": step, "step_down": 1.03 * step, "refractory": 1e-3}
        times, signs = follow(x - x[0], step, 1.03 * step, 1e-3)
        keys["input_centre"] = x[0]
    elif "pwm" in kind:
        keys = {"kind": "pwm", "carrier": kind.split()[0], "low": -1, "high": 1}
        times, signs = compare(x, keys["carrier"], density)
    else:
        is_asdm, leak = "asdm" in kind, 0.3 if "leaky" in kind else 0.0
        threshold = 1 / density / (2 if is_asdm else 1)
        times = integrate(x, threshold, leak, is_asdm)
        signs = np.resize([1, -1] if is_asdm else [1], len(times))
        keys = {
            "kind": "asdm" if is_asdm else "iaf",
            "threshold": threshold,
            "bias": 1,
            "leak": leak,
        }
    return times, signs, station.Profile.from_dict(keys | {"bandwidth": 0.5})


@dataclass
class RandomRecord:
    choices: dict
    x: np.ndarray
    events: station.Events
    profile: station.Profile
    options: dict  # of `reconstruct`, which name the model

    @classmethod
    def draw(cls, seed, periods=2048, model="bandlimited", **fixed):
        rng = np.random.default_rng(seed)
        choices = {
            "kind": pick(rng, KINDS),
            "input": pick(rng, INPUTS),
            "density": pick(rng, [1.5, 2, 3, 5, 10]),
            "jitter": pick(rng, [0, 1e-4, 3e-3]),
            "fault": pick(rng, ["none", "none", *FAULTS]),
            "route": pick(rng, ["whole", *ROUTES]),
        } | fixed
        kind, density = choices["kind"], choices["density"]
        x = (0.3 if density < 3 else 0.6) * INPUTS[choices["input"]](rng, grid(periods))
        options, below = {"model": "smooth"} if model == "smooth" else {}, 0.0
        if model == "band-pass":
            choices = {"band": band_for(rng, density), "below": pick(rng, BELOW_THE_BAND)} | choices
            options, x = {"band": choices["band"]}, moved_up(x, choices["band"][0])
            if "pwm" in kind:  # a steeper input would cross the carrier several times a period
                x *= min(density / (np.pi * choices["band"][1]), 1)
            below = BELOW_THE_BAND[choices["below"]](rng, grid(periods))
        times, signs, profile = encode(x + below, kind, density)
        scale = {"levels": 0.0, "delta": 0.1}.get(kind, 1.0)  # their intervals can be very short
        times = times + rng.normal(0, choices["jitter"] * scale, len(times))
        times, signs = FAULTS[choices["fault"]](rng, times, signs)
        ticks = np.round(np.sort(times) / TICK).astype(np.int64)
        is_bare = "iaf" in kind or "no polarity" in kind
        events = station.Events.from_ticks(ticks, TICK, None if is_bare else signs)
        return cls(choices, x, events, profile, options)

    @property
    def is_fair(self):
        """Whether the events say enough that nearly all of the result has to be valid."""
        kind, fault = self.choices["kind"], self.choices["fault"]
        may_lose_its_sign = kind == "asdm with no polarity" and fault != "none"
        hard = kind in COUNTING or fault in ("many missed", "outage") or may_lose_its_sign
        if band := self.options.get("band"):
            # Even samples fold the spectrum about each multiple of half their rate.
            half = len(self.events) / self.events.times[-1] / (4 if "sawtooth" in kind else 2)
            hard |= int((band[0] - 0.1) / half) != int((band[1] + 0.1) / half)
        return self.choices["density"] >= 3 and not hard

    def low_passed(self, x, roll_off=1e-9):
        top = self.options.get("band", (0, 0.5))[1]
        gain = np.clip((top + roll_off - np.fft.rfftfreq(len(x), 1 / FINE)) / roll_off, 0, 1)
        return np.fft.irfft(np.fft.rfft(x) * gain)

    def errors(self, signal):
        """Each value's error, and what is allowed on top of its error bar.

        Where the input has power above the band, it or either of two low-passed forms will do.
        """
        targets, allowance = [self.x], 1e-3
        if self.choices["input"] in ABOVE_THE_BAND:
            targets += [self.low_passed(self.x), self.low_passed(self.x, 0.25)]
            allowance = 0.02
        t = np.arange(len(self.x)) / FINE
        errors = [np.abs(signal.value - np.interp(signal.time, t, each)) for each in targets]
        return np.min(errors, axis=0), allowance

    def verdict(self):
        """WRONG if a valid value is 8 sigma off; weak if a fair record is mostly given up."""
        try:
            signal = ROUTES[self.choices["route"]](self.events, self.profile, **self.options)
        except station.StationError:
            return "weak" if self.is_fair else "right"
        signal = signal.between(signal.time[0] + 30, signal.time[-1] - 30)
        if not signal.valid.any():
            return "weak" if self.is_fair else "right"
        good = signal[signal.valid]
        errors, allowance = self.errors(good)
        if (errors > 8 * good.sigma + allowance).any():
            return "WRONG"
        vague = np.median(good.sigma) > 10 * np.median(errors) + allowance
        return "weak" if self.is_fair and (vague or signal.valid.mean() < 0.9) else "right"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:3])
    totals = Counter()
    for seed in range(first, first + count):
        record = RandomRecord.draw(seed, model=(sys.argv[3:] or MODELS)[0])
        totals[verdict := record.verdict()] += 1
        if verdict != "right":
            print(seed, verdict, *record.choices.values(), sep=", ", flush=True)
    print(dict(totals))
