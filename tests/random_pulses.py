"""Random records of pulses with their true profile, and a judge of what is found in them.

    python -m tests.random_pulses FIRST COUNT     prints each seed that fails, and the totals

A record is a kind, a shape, a train, a baseline, a density, a jitter, a fault and an error of the
shape. The circuits are those of `random_records`, and a pulse is about a second wide.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

import station
from tests import random_records as records
from tests.random_records import FAULTS, TICK, pick

LENGTH = 12.0  # seconds, of each shape
SHAPES = {
    "three poles": lambda t: (t / 0.5) ** 2 * np.exp(2 - t / 0.5) / 4,
    "gaussian": lambda t: records.bump(t, 4, 0.9),
    "doublet": lambda t: 2 * (4 - t) * records.bump(t, 4, 1),
    "burst": lambda t: records.bump(t, 6, 1.6) * np.sin(3 * t),
    "sharp rise": lambda t: 2 * (np.exp(-t / 0.8) - np.exp(-t / 0.2)),
}
# The least gap between two pulses, the mean one, and the heights.
TRAINS = {
    "apart": (8, 16, lambda rng, count: rng.uniform(0.1, 0.4, count)),
    "overlapping": (2, 14, lambda rng, count: rng.uniform(0.1, 0.3, count)),
    "both signs": (
        4,
        16,
        lambda rng, count: rng.uniform(0.1, 0.3, count) * rng.choice([-1, 1], count),
    ),
    "few": (8, 200, lambda rng, count: rng.uniform(0.1, 0.4, count)),
    "none": (8, 1e9, lambda rng, count: np.zeros(count)),
}
BASELINES = {
    "zero": lambda rng, t: 0 * t,
    "offset": lambda rng, t: np.full(len(t), rng.uniform(-0.2, 0.2)),
    "wander": lambda rng, t: 0.05 * np.sin(t / 60 + rng.uniform(0, 7)),
}
KINDS = [
    "iaf",
    "leaky iaf",
    "asdm",
    "asdm with no polarity",
    "sawtooth pwm",
    "triangle pwm",
    "delta",
]


@dataclass
class RandomPulses:
    choices: dict
    starts: np.ndarray
    heights: np.ndarray
    events: station.Events
    profile: station.Profile
    shape: station.Waveform

    @classmethod
    def draw(cls, seed, seconds=640, **fixed):
        rng = np.random.default_rng(seed)
        choices = {
            "kind": pick(rng, KINDS),
            "shape": pick(rng, SHAPES),
            "train": pick(rng, TRAINS),
            "baseline": pick(rng, BASELINES),
            "density": pick(rng, [2, 4, 8]),
            "jitter": pick(rng, [0, 1e-4, 1e-3]),
            "fault": pick(rng, ["none", "none", "none", "missed", "stray", "bounce", "hole"]),
            "stretch": pick(rng, [1, 1, 1.02]),
        } | fixed
        if choices["kind"] == "delta" and choices["train"] in ("few", "none"):
            choices["train"] = "apart"  # it would give next to no events
        shape, (least, mean, sizes) = SHAPES[choices["shape"]], TRAINS[choices["train"]]
        starts = 15 + np.cumsum(least + rng.exponential(mean - least, seconds))
        starts = starts[starts < seconds - 30]
        heights, t = sizes(rng, len(starts)), records.grid(seconds)
        x = BASELINES[choices["baseline"]](rng, t)
        for start, height in zip(starts, heights, strict=True):
            inside = slice(*t.searchsorted([start, start + LENGTH]))
            x[inside] += height * shape(t[inside] - start)
        times, signs, profile = records.encode(x, choices["kind"], choices["density"])
        times = times + rng.normal(0, choices["jitter"], len(times))
        times, signs = FAULTS[choices["fault"]](rng, times, signs)
        ticks = np.round(np.sort(times) / TICK).astype(np.int64)
        is_bare = "iaf" in choices["kind"] or "no polarity" in choices["kind"]
        events = station.Events.from_ticks(ticks, TICK, None if is_bare else signs)
        time = np.arange(0, LENGTH, 1 / 64)
        stated = station.Waveform(time * choices["stretch"], shape(time))
        return cls(choices, starts, heights, events, profile, stated)

    def scores(self, found):
        """Each found pulse's larger error in error bars, and the nearest true pulse."""
        if not len(self.starts):
            return np.abs(found.height / found.height_sigma), np.zeros(len(found), int)
        nearest = np.abs(found.time[:, None] - self.starts).argmin(axis=1)
        by_time = (found.time - self.starts[nearest]) / found.time_sigma
        by_height = (found.height - self.heights[nearest]) / found.height_sigma
        return np.maximum(np.abs(by_time), np.abs(by_height)), nearest

    def verdict(self):
        """WRONG if a pulse is 8 error bars off; weak if one is missed, away from any fault."""
        found = station.find_pulses(self.events, self.profile, self.shape, quiet=True)
        scores, nearest = self.scores(found)
        if (scores > 8).any():
            return "WRONG"
        excused = 0
        if self.choices["fault"] != "none":  # which may cost a bare list of edges its sign
            excused = np.inf if "no polarity" in self.choices["kind"] else 2
        return "weak" if len(self.starts) - len(set(nearest)) > excused else "right"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:])
    totals = Counter()
    for seed in range(first, first + count):
        record = RandomPulses.draw(seed)
        totals[verdict := record.verdict()] += 1
        if verdict != "right":
            print(seed, verdict, *record.choices.values(), sep=", ", flush=True)
    print(dict(totals))
