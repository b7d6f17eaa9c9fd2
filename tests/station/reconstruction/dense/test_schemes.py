"""Each of the paper's schemes from end to end, by the public functions and by the commands."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq

import station
from station.reconstruction import iterates
from tests import plain
from tests.truth import Tones, iaf_times, snr_db

BANDWIDTH = 1000.0
PERIOD = 5e-4  # the Nyquist period
RATE = 8000
X = Tones.random(BANDWIDTH, peak=0.4, count=10, top=0.9)
BAND = plain.Band(155)
LIMITS = pytest.mark.parametrize("method", ["auto", "pinv", "cg"])


# Two tests always run the commands. The others do so only among the slow tests.
BY_COMMAND_TOO = pytest.mark.parametrize("run", ["function", "command"], indirect=True)


@pytest.fixture(params=["function", pytest.param("command", marks=pytest.mark.slow)])
def run(request, cli, tmp_path):
    """A function that decodes a table's columns: events if it gets a profile, or else points."""

    def by_function(columns, profile=None, **options):
        if profile is None:
            return station.interpolate(*columns.values(), quiet=True, **options)
        events = station.Events.from_times(*map(columns.get, ["time_s", "polarity", "channel"]))
        return station.reconstruct(events, profile, quiet=True, **options)

    def by_command(columns, profile=None, **options):
        table = np.column_stack(list(columns.values()))
        np.savetxt(tmp_path / "in.csv", table, "%.17g", ",", header=",".join(columns), comments="")
        if profile is not None:
            options["profile"] = tmp_path / "board.toml"
            profile.save(options["profile"])
        words = [word for name, value in options.items() for word in (f"--{name}", value)]
        name = "interpolate" if profile is None else "reconstruct"
        outcome = cli(name, tmp_path / "in.csv", "-o", tmp_path / "out.npz", *words)
        assert outcome.status == 0, outcome.err
        with np.load(tmp_path / "out.npz") as saved:
            return station.Waveform(saved["time"], saved["value"], saved["valid"])

    return by_function if request.param == "function" else by_command


def iaf(interval, leak=0.0, refractory=0.0):
    """The keys of a channel that fires at this interval with no input."""
    threshold = -np.expm1(-leak * interval) / leak if leak else interval
    return {"threshold": threshold, "bias": 1.0, "leak": leak, "refractory": refractory}


def encode(signals, channels, seconds, mixing=None, bandwidth=BANDWIDTH, tick=None):
    times = [iaf_times(x, seconds, **keys) for x, keys in zip(signals, channels, strict=True)]
    numbers, times = np.repeat(range(len(times)), list(map(len, times))), np.concatenate(times)
    order = np.argsort(times)
    columns = {"time_s": np.round(times[order] / tick) * tick if tick else times[order]}
    keys = {"bandwidth": bandwidth, "channel": [{"kind": "iaf", **circuit} for circuit in channels]}
    if mixing is not None:
        columns["channel"], keys["mixing"] = numbers[order], np.asarray(mixing).tolist()
    return columns, station.Profile.from_dict(keys)


def mixed(mixing, sources):
    return [
        Tones(np.vstack([x.rows * [gain, 1, 1] for x, gain in zip(sources, row, strict=True)]))
        for row in mixing
    ]


def middle(result):
    return result[len(result) // 10 : -len(result) // 10]


def middle_snr(result, *sources):
    kept = middle(result)
    return snr_db(np.column_stack([x(kept.time) for x in sources]), kept.columns)


def plain_problem(times, keys):
    """S, the kernels' energies and the samples, with time in Nyquist periods."""
    leak = keys["leak"] * PERIOD
    start, stop = (times[:-1] + keys["refractory"]) / PERIOD, times[1:] / PERIOD
    kept = -np.expm1(-leak * (stop - start)) / leak if leak else stop - start
    return *BAND.kernels(start, stop, leak), keys["threshold"] / PERIOD - keys["bias"] * kept


@BY_COMMAND_TOO
@pytest.mark.parametrize(
    "keys", [iaf(PERIOD / 3), iaf(PERIOD / 0.7), iaf(PERIOD / 3, 3 / PERIOD, PERIOD / 20)]
)
def test_three_relaxed_iterations_follow_the_papers_formula(run, keys):
    columns, profile = encode([X], [keys], 100 * PERIOD)
    result = run(columns, profile, rate=RATE, method="pocs", iterations=3, relaxation=1.3)
    problem = plain_problem(columns["time_s"], keys)
    *_, u = plain.pocs(*problem, [1.3] * 3)
    assert snr_db(BAND.impulses(result.time / PERIOD) @ u, result.value) > 140


@pytest.mark.parametrize("with_first_estimate", [False, True])
def test_every_iterate_and_residual_follows_a_sequence_of_relaxations(with_first_estimate):
    keys, relaxations = iaf(PERIOD / 2, 1 / PERIOD), [1.9, 0.5, 1.3]
    columns, profile = encode([X], [keys], 40 * PERIOD)
    rows, energy, samples = plain_problem(columns["time_s"], keys)
    first = BAND.impulses([20.3])[0] * with_first_estimate
    results = iterates(
        station.Events.from_times(columns["time_s"]),
        profile,
        relaxation=relaxations,
        initial=(lambda t: np.sinc(t / PERIOD - 20.3)) if with_first_estimate else None,
    )
    expected = plain.pocs(rows, energy, samples, relaxations, first)
    for result, u in zip(results, expected, strict=True):
        assert snr_db(BAND.impulses(result.time / PERIOD) @ u, result.value) > 140
        residual = np.sum((samples - rows @ u) ** 2 / energy) / np.sum(samples**2 / energy)
        assert result.diagnosis.residual == pytest.approx(residual**0.5, rel=1e-3)


@LIMITS
@pytest.mark.parametrize("leak", [0.0, 0.5 / PERIOD])
def test_below_the_nyquist_rate_the_limit_is_the_least_norm_estimate(run, method, leak):
    keys = iaf(PERIOD / 0.7, leak)
    columns, profile = encode([X], [keys], 150 * PERIOD)
    result = run(columns, profile, rate=RATE, method=method)
    rows, energy, samples = plain_problem(columns["time_s"], keys)
    u = plain.pseudo_inverse(rows, energy) @ samples
    assert snr_db(BAND.impulses(result.time / PERIOD) @ u, result.value) > 140
    assert not result.valid.any()


@LIMITS
@pytest.mark.parametrize("name", ["ted_asdm", "ted_lif", "adam_2sig_3ch"])
def test_other_toolboxes_events_come_within_a_decibel_of_their_best(run, shared_data, method, name):
    stem = shared_data / "peers" / name
    table = np.genfromtxt(stem.with_suffix(".csv"), delimiter=",", names=True)
    known = json.loads(stem.with_suffix(".json").read_text())
    profile = station.Profile.load(stem.with_suffix(".toml"))
    result = run({key: table[key] for key in table.dtype.names}, profile, method=method)
    sources = [Tones(np.array(rows)) for rows in known["tones"]]
    assert middle_snr(result, *sources) > known["best_peer_snr_db"] - 1


@LIMITS
@pytest.mark.parametrize(
    "channels",
    [
        pytest.param([iaf(PERIOD / 2.5, 2.5 / PERIOD)], id="RC equal to the interval"),
        pytest.param([iaf(PERIOD / density) for density in (0.63, 0.71, 0.56)], id="three slow"),
    ],
)
def test_rounded_times_come_within_a_decibel_of_the_best_cut_off(run, method, channels):
    """The toolboxes decode by a pseudo-inverse. This one has its cut-off picked by the truth."""
    mixing = np.ones((len(channels), 1))
    columns, profile = encode([X] * len(channels), channels, 100 * PERIOD, mixing, tick=1e-8)
    result = run(columns, profile, rate=RATE, method=method)
    time = middle(result).time
    parts = [
        plain_problem(columns["time_s"][columns["channel"] == number], keys)
        for number, keys in enumerate(channels)
    ]
    rows, energy, samples = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    decoded = [plain.pseudo_inverse(rows, energy, 10.0**-n) @ samples for n in range(2, 8)]
    best = max(snr_db(X(time), BAND.impulses(time / PERIOD) @ u) for u in decoded)
    assert middle_snr(result, X) > best - 1 > 75


@LIMITS
@pytest.mark.parametrize(
    ("mixing", "density"),
    [
        pytest.param([[1, 0.5], [-0.4, -0.2], [0.8, 0.4]], 0.6, id="rank 1 of 2"),
        pytest.param([[1, 0.5, 0.2], [-0.4, -0.2, 1]], 2, id="more sources than channels"),
        pytest.param([[1, 0], [0, 0], [0.5, 0]], 0.8, id="a deaf channel and an unheard source"),
    ],
)
def test_any_mixing_matrix_gives_the_part_of_the_sources_that_it_passes(
    run, method, mixing, density
):
    sources = [Tones.random(BANDWIDTH, 0.3, seed=n, top=0.9) for n in range(len(mixing[0]))]
    channels = [iaf(PERIOD / density / (1 + n / 9), n / 4 / PERIOD) for n in range(len(mixing))]
    result = run(*encode(mixed(mixing, sources), channels, 60 * PERIOD, mixing), method=method)
    assert middle_snr(result, *mixed(np.linalg.pinv(mixing) @ mixing, sources)) > 100


@pytest.fixture(scope="module")
def ecg(shared_data):
    """The six limb leads below 40 Hz, in mV, and three seconds of their events."""
    with np.load(shared_data / "signals" / "ecg_ptb_12lead_10s.npz") as saved:
        spectra = np.fft.rfft(saved["ecg_mV"][:, :6], axis=0)[1:391] / 5000
    frequency = np.arange(1, 391) / 10
    leads = [
        Tones(np.column_stack([abs(spectrum), frequency, np.angle(spectrum)]))
        for spectrum in spectra.T
    ]
    from_i_and_ii = [[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]]
    rates = np.array([45, 47, 50, 52, 55, 57])  # a second; the Nyquist rate is 80
    channels = [{"threshold": 2 / rate, "bias": 2.0} for rate in rates]
    return leads, *encode(leads, channels, 3.0, from_i_and_ii, bandwidth=40.0)


@pytest.mark.parametrize("method", ["auto", "pinv"])
def test_six_slow_ecg_leads_come_back_together_and_none_alone(run, ecg, method):
    leads, columns, profile = ecg
    result = run(columns, profile, method=method)
    # The recorded leads have rank 2 only to within their converter's step.
    assert middle_snr(result, *leads[:2]) > 50
    assert middle(result).valid.all()
    for number, lead in enumerate(leads):
        lead_columns = {"time_s": columns["time_s"][columns["channel"] == number]}
        alone = run(lead_columns, station.Profile((profile.channels[number],), 40.0), method=method)
        assert middle_snr(alone, lead) < 25


@LIMITS
@BY_COMMAND_TOO
def test_uneven_points_come_back_with_their_offset_in_any_order(run, method):
    rng = np.random.default_rng(0)
    x = Tones(np.vstack([Tones.random(BANDWIDTH).rows, [0.7, 0, 0]]))
    times = 1.0 + PERIOD * np.cumsum(rng.uniform(0.3, 1, 300))
    times = rng.permutation(np.append(times, times[::7]))
    result = run({"time_s": times, "value": x(times)}, bandwidth=BANDWIDTH, method=method)
    assert middle_snr(result, x) > 140
    assert snr_db(x(result.time), result.value) > 100


def level_crossings(x, seconds, step):
    grid = np.arange(0, seconds, PERIOD / 500)
    band = np.floor(x(grid) / step)
    before = np.flatnonzero(np.diff(band))
    levels = step * np.maximum(band[before], band[before + 1])
    times = [
        brentq(lambda t, level: x(t) - level, *grid[k : k + 2], args=level, xtol=1e-18)
        for k, level in zip(before, levels, strict=True)
    ]
    keys = {"kind": "levels", "step": step, "first_level": levels[0], "bandwidth": BANDWIDTH}
    columns = {"time_s": np.array(times), "polarity": np.diff(band)[before]}
    return columns, station.Profile.from_dict(keys)


@LIMITS
def test_dense_level_crossings_give_the_signal(run, method):
    assert middle_snr(run(*level_crossings(X, 60 * PERIOD, 0.04), method=method), X) > 120


@LIMITS
def test_sparse_level_crossings_gain_from_the_staircase(method):
    columns, profile = level_crossings(X, 150 * PERIOD, 0.18)
    events = station.Events.from_times(*columns.values())
    staircase, zero = (
        station.reconstruct(events, profile, method=method, initial=first, quiet=True)
        for first in (None, np.zeros_like)
    )
    assert staircase.diagnosis.density < 0.9
    assert "cannot determine" in staircase.diagnosis.warnings[0]
    assert middle_snr(staircase, X) > middle_snr(zero, X) + 3
