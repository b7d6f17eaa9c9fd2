"""How right calibration is on simulated boards, and whether its error bars are honest."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from firmware_interface.model import Encoder, Profile
from firmware_interface.model.encoders import Asdm, Bipolar, IntegrateAndFire
from firmware_interface.model.encoders.terms import LATENCY
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.settings import SimulatorSettings
from firmware_interface.sources.board import Board
from firmware_interface.support.errors import StationWarning
from firmware_interface.support.progress import Progress, quietly
from firmware_interface.transports.sim import SimTransport
from station import calibrate, metrics
from station.acquisition import Connection, Run, connect
from station.benchmarks.figure import BenchOptions, Figure
from station.benchmarks.timing import timed
from station.reconstruction import reconstruct

_BANDWIDTH = 4000.0
_SECONDS = 0.1
_DROPPED = 0.01
_TICKS = (1e-9, 1e-8, 6.25e-8, 1e-7)
_NOMINALS = (
    IntegrateAndFire(threshold=6e-5, bias=2.0),
    Asdm(threshold=3e-5, bias=2.0, delay=2e-7),
    Bipolar(threshold=4e-6),
)


@dataclass(frozen=True)
class Trial:
    """One board.

    Attributes:
        scores: For each routine and key, the error in standard uncertainties.
        loss_db: The SNR that the true values give, less that of the generator routine's.
        moved: The threshold's relative change when 1 % of the events are dropped.
        terms: How many were found, other than the latency of its counter, which truncates.
    """

    scores: dict[tuple[str, str], float]
    loss_db: float
    moved: float
    warnings: int
    terms: int


def measure(request: BenchOptions, progress: Progress = quietly) -> list[Figure]:
    """The boards are seeded, and so the same in every run."""
    boards, trials = 200 if request.full else 6, []
    for seed in range(boards):
        progress(seed / boards, f"Calibrating simulated board {seed + 1} of {boards}")
        trials.append(trial(seed))
    held = defaultdict(list)
    for own in trials:
        for (routine, key), score in own.scores.items():
            held[routine, "all values"].append(abs(score) < 1.96)
            held[routine, key].append(abs(score) < 1.96)
    losses, moves = [own.loss_db for own in trials], [100 * own.moved for own in trials]
    return [
        *(
            Figure(f"95 % intervals that hold the truth: {routine}, {key}", 100 * mean, "%")
            for (routine, key), hits in sorted(held.items())
            for mean in [float(np.mean(hits))]
        ),
        Figure("SNR lost against the true values, median", float(np.median(losses)), "dB"),
        Figure("SNR lost against the true values, worst", max(losses), "dB"),
        Figure("Threshold's move for 1 % dropped, median", float(np.median(moves)), "%"),
        Figure("Threshold's move for 1 % dropped, worst", max(moves), "%"),
        Figure("Boards on which it is under 0.1 %", sum(move < 0.1 for move in moves), ""),
        Figure(
            "Boards with no extra term",
            100 * np.mean([not own.terms for own in trials]).item(),
            "%",
        ),
        Figure("80 ms of a curved circuit with no profile", _seconds_for_a_curve(), "s"),
        Figure("Warnings about sound boards", sum(own.warnings for own in trials), ""),
    ]


def _seconds_for_a_curve() -> float:
    circuit = "sim://iaf?curve2=0.2&curve3=0.05&reset1=0.5u&slope2=0.2u&input=tones:3.6k:1.2:8"
    with connect(f"{circuit}&clock=virtual&tick=10n") as board:
        run = board.acquire(0.08)
    assert run.reference is not None
    return timed(
        partial(calibrate.calibrate_from_input, run.events, None, run.reference), 1
    ).seconds


def trial(seed: int) -> Trial:
    """Calibrate one board with the generator, and from its reference."""
    rng = np.random.default_rng(seed)
    nominal = Profile((_NOMINALS[seed % len(_NOMINALS)],), _BANDWIDTH)
    settings = SimulatorSettings(
        tick=_TICKS[seed % len(_TICKS)],
        counter="truncates",
        jitter=10 ** rng.uniform(-8.5, -7),
        seed=seed,
        clock="virtual",
    )
    bench = SimulatedBench(nominal, f"tones:{0.9 * _BANDWIDTH}:0.9+dc:0.05", settings)
    true = replace(nominal, channels=(_as_built(nominal.encoder, rng),))
    bench.true = true = replace(true, clock_ppm=rng.uniform(-5000, 5000))
    with Connection(Board(SimTransport("sim://", bench=bench))) as board, warnings.catch_warnings():
        warnings.simplefilter("ignore", StationWarning)
        by_generator = calibrate.calibrate_with_generator(board, "sim://")
        run = board.acquire(_SECONDS)
        assert run.reference is not None
        # A reference on the board's own clock cannot show that clock's error.
        timed = replace(nominal, clock_ppm=true.clock_ppm)
        thinned = run.events.select(rng.random(len(run.events)) > _DROPPED)
        by_input, with_drops = (
            calibrate.calibrate_from_input(events, timed, run.reference)
            for events in (run.events, thinned)
        )
    assert isinstance(by_generator, calibrate.Calibration)
    assert isinstance(by_input, calibrate.Calibration)
    truth = true.encoder.completed(0.0).parameters | {"clock_ppm": true.clock_ppm}
    truth["latency"] = -settings.tick / 2
    scores = {
        (result.method, own.name): (own.after - truth[own.name]) / own.uncertainty
        for result in (by_generator, by_input)
        for own in result.parameters
        if own.uncertainty and own.after is not None and own.name in truth
    }
    whole, dropped = (r.profile.encoder.parameters["threshold"] for r in (by_input, with_drops))
    return Trial(
        scores,
        _loss_db(run, true, by_generator.profile),
        abs(dropped / whole - 1),
        len(by_generator.warnings + by_input.warnings + with_drops.warnings),
        sum(term.name != LATENCY for term in by_generator.terms + by_input.terms),
    )


def _as_built(nominal: Encoder, rng: np.random.Generator) -> Encoder:
    """The circuit with parts up to 25 % off, and with each flaw that its kind has a key for."""
    values = nominal.completed(0.0).parameters
    flaws = {"leak": rng.uniform(300, 3000), "offset": rng.uniform(-0.05, 0.05)}
    values["threshold"] *= rng.uniform(0.75, 1.25)
    flaws["refractory"] = rng.uniform(2e-7, 2e-6)
    if nominal.edge_delays:
        # The shorter delay is the nominal one, since a generator cannot determine it.
        later = rng.permutation([0, rng.uniform(5e-8, 3e-7)])
        for key, seconds in zip(nominal.edge_delays, later, strict=True):
            values[key] += seconds
    for key in values.keys() & {"bias", "threshold_low"}:
        values[key] *= rng.uniform(0.75, 1.25)
    if "inverted" in values:
        values["inverted"] = bool(rng.integers(2))
    return replace(nominal, **values | {key: flaws[key] for key in flaws if key in values})


def _loss_db(run: Run, true: Profile, fitted: Profile) -> float:
    """Over the part of the middle 80 % that is valid with both, with a pure time shift removed."""
    assert run.reference is not None
    best, found = (
        reconstruct(run.events, profile, rate=8 * _BANDWIDTH, quiet=True)
        for profile in (true, fitted)
    )
    count = min(len(best), len(found))
    middle = np.arange(count // 10, count - count // 10)
    kept = middle[best.valid[middle] & found.valid[middle]]
    snrs = []
    for signal in (best, found):
        time = signal.time[kept] / float(true.clock_scale)
        truth = run.reference.at(time)
        slope = run.reference.at(time + 1e-8) - truth
        value = signal.value[kept]
        shifted = slope * (slope @ (value - truth)) / (slope @ slope)
        snrs.append(metrics.snr_db(truth, value - shifted, count_dc=False))
    return snrs[0] - snrs[1]
