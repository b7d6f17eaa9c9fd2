"""How accurate calibration is on simulated boards, and whether its error bars hold the truth."""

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

_BANDWIDTH = 4000.0  # Hz
_SECONDS = 0.1  # of the record that is calibrated from its reference
_DROPPED_SHARE = 0.01  # of the events, to see how far missed events move the threshold
_HALF_INTERVAL = 1.96  # standard uncertainties to each side make a 95 % interval
_SLOPE_STEP = 1e-8  # s, of the difference that gives the input's slope
# The boards take these ticks, in seconds, and these circuits in turn.
_TICKS = (1e-9, 1e-8, 6.25e-8, 1e-7)
_NOMINALS = (
    IntegrateAndFire(threshold=6e-5, bias=2.0),
    Asdm(threshold=3e-5, bias=2.0, delay=2e-7),
    Bipolar(threshold=4e-6),
)


@dataclass(frozen=True)
class Trial:
    """The outcome of calibrating one simulated board.

    Attributes:
        scores: By routine and parameter, the error in standard uncertainties.
        loss_db: The SNR with the true values, less the SNR with the generator routine's values.
        moved: The threshold's relative change when 1 % of the events are dropped.
        warnings: How many warnings the calibrations gave. The board is sound, so all are false.
        terms: How many correction terms were found, although the board has none. The latency of
            its truncating counter is real, and does not count.
    """

    scores: dict[tuple[str, str], float]
    loss_db: float
    moved: float
    warnings: int
    terms: int


def measure(request: BenchOptions, progress: Progress = quietly) -> list[Figure]:
    """Calibrate many boards. They are seeded by their numbers, and so the same in every run."""
    board_count = 200 if request.full else 6
    trials = []
    for seed in range(board_count):
        progress(seed / board_count, f"Calibrating simulated board {seed + 1} of {board_count}")
        trials.append(trial(seed))
    losses = [board.loss_db for board in trials]
    moves = [100 * board.moved for board in trials]
    share_without_terms = np.mean([not board.terms for board in trials]).item()
    return [
        *_coverage(trials),
        Figure("SNR lost against the true values, median", float(np.median(losses)), "dB"),
        Figure("SNR lost against the true values, worst", max(losses), "dB"),
        Figure("Threshold's move for 1 % dropped, median", float(np.median(moves)), "%"),
        Figure("Threshold's move for 1 % dropped, worst", max(moves), "%"),
        Figure("Boards on which it is under 0.1 %", sum(move < 0.1 for move in moves), ""),
        Figure("Boards with no extra term", 100 * share_without_terms, "%"),
        Figure("80 ms of a curved circuit with no profile", _seconds_for_a_curve(), "s"),
        Figure("Warnings about sound boards", sum(board.warnings for board in trials), ""),
    ]


def _coverage(trials: list[Trial]) -> list[Figure]:
    """Return how often the 95 % interval holds the truth, for each routine and parameter."""
    hits = defaultdict(list)
    for board in trials:
        for (routine, key), score in board.scores.items():
            holds_truth = abs(score) < _HALF_INTERVAL
            hits[routine, "all values"].append(holds_truth)
            hits[routine, key].append(holds_truth)
    title = "95 % intervals that hold the truth"
    return [
        Figure(f"{title}: {routine}, {key}", 100 * float(np.mean(held)), "%")
        for (routine, key), held in sorted(hits.items())
    ]


def _seconds_for_a_curve() -> float:
    circuit = "sim://iaf?curve2=0.2&curve3=0.05&reset1=0.5u&slope2=0.2u&input=tones:3.6k:1.2:8"
    with connect(f"{circuit}&clock=virtual&tick=10n") as board:
        run = board.acquire(0.08)
    assert run.reference is not None
    work = partial(calibrate.calibrate_from_input, run.events, None, run.reference)
    return timed(work, 1).seconds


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
    circuit = _as_built(nominal.encoder, rng)
    true = replace(nominal, channels=(circuit,), clock_ppm=rng.uniform(-5000, 5000))
    bench.true = true
    with Connection(Board(SimTransport("sim://", bench=bench))) as board, warnings.catch_warnings():
        warnings.simplefilter("ignore", StationWarning)
        by_generator = calibrate.calibrate_with_generator(board, "sim://")
        run = board.acquire(_SECONDS)
        assert run.reference is not None
        # A reference on the board's own clock cannot show that clock's error.
        with_true_clock = replace(nominal, clock_ppm=true.clock_ppm)
        thinned = run.events.select(rng.random(len(run.events)) > _DROPPED_SHARE)
        by_input = calibrate.calibrate_from_input(run.events, with_true_clock, run.reference)
        with_drops = calibrate.calibrate_from_input(thinned, with_true_clock, run.reference)
    assert isinstance(by_generator, calibrate.Calibration)
    assert isinstance(by_input, calibrate.Calibration)
    truth = true.encoder.completed(0.0).parameters | {"clock_ppm": true.clock_ppm}
    truth["latency"] = -settings.tick / 2  # a counter that truncates is half a tick early
    scores = {
        (result.method, parameter.name): (parameter.after - truth[parameter.name])
        / parameter.uncertainty
        for result in (by_generator, by_input)
        for parameter in result.parameters
        if parameter.uncertainty and parameter.after is not None and parameter.name in truth
    }
    threshold = by_input.profile.encoder.parameters["threshold"]
    threshold_with_drops = with_drops.profile.encoder.parameters["threshold"]
    return Trial(
        scores=scores,
        loss_db=_loss_db(run, true, by_generator.profile),
        moved=abs(threshold_with_drops / threshold - 1),
        warnings=len(by_generator.warnings + by_input.warnings + with_drops.warnings),
        terms=sum(term.name != LATENCY for term in by_generator.terms + by_input.terms),
    )


def _as_built(nominal: Encoder, rng: np.random.Generator) -> Encoder:
    """Return a circuit with parts up to 25 % off, and with each flaw that its kind can have."""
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
    """Return how much lower the SNR is with the fitted profile than with the true one.

    Only values in the middle 80 % that are valid with both count. A pure time shift is no loss.
    """
    assert run.reference is not None
    with_true, with_fitted = (
        reconstruct(run.events, profile, rate=8 * _BANDWIDTH, quiet=True)
        for profile in (true, fitted)
    )
    count = min(len(with_true), len(with_fitted))
    middle = np.arange(count // 10, count - count // 10)
    kept = middle[with_true.valid[middle] & with_fitted.valid[middle]]
    snrs = []
    for signal in (with_true, with_fitted):
        time = signal.time[kept] / float(true.clock_scale)
        truth = run.reference.at(time)
        slope = run.reference.at(time + _SLOPE_STEP) - truth
        value = signal.value[kept]
        # A small shift adds a multiple of the slope, so the error's projection on that is removed.
        shift_error = slope * (slope @ (value - truth)) / (slope @ slope)
        snrs.append(metrics.snr_db(truth, value - shift_error, count_dc=False))
    return snrs[0] - snrs[1]
