"""The laws of every result, for the smooth and the band-pass model."""

from dataclasses import replace

import numpy as np
import pytest

import station
from station.live.dataset import Dataset
from station.live.frame import compose
from station.live.scene import Scene
from station.live.stores import store_of
from station.live.view import View
from tests import random_records as records
from tests.random_records import RandomRecord

PERIODS = 480
pytestmark = pytest.mark.parametrize("model", records.MODELS[1:])


def plain_record(model, seed=0, periods=PERIODS, **choices):
    fixed = {"kind": "iaf", "fault": "none", "input": "tones", "density": 3, "jitter": 1e-4}
    if model == "band-pass":
        fixed |= {"band": (2.0, 2.5), "below": "nothing"}
    return RandomRecord.draw(seed, periods, model, **fixed | choices)


def test_a_valid_value_lies_within_its_error_bar(model):
    """Some faults leave no trace, so the law is held to a few per cent of the records."""
    drawn = [RandomRecord.draw(seed, PERIODS, model) for seed in range(30)]
    verdicts = [(record.verdict(), record.choices) for record in drawn]
    failed = [(verdict, choices) for verdict, choices in verdicts if verdict != "right"]
    wrong = [verdict for verdict, _ in failed if verdict == "WRONG"]
    assert len(failed) <= 2 and len(wrong) <= 1, failed


@pytest.mark.parametrize("kind", ["leaky iaf", "asdm with no polarity"])
def test_the_route_does_not_matter(model, kind, tmp_path):
    record = plain_record(model, periods=1280, kind=kind, fault="one missed")
    events, profile, options = record.events, record.profile, record.options
    events.save(tmp_path / "events.npz")
    paths = tmp_path / "events.npz", tmp_path / "out.npz"
    station.reconstruct_file(*paths, profile, rate=2, **options)
    others = [route(events, profile, **options) for route in records.ROUTES.values()]
    whole = others[0].between(800, 1100)
    for other in [*others[1:], station.load(paths[1]).waveform()]:
        part = other.between(800, 1100)
        np.testing.assert_array_equal(part.time, whole.time)
        assert np.mean(part.valid != whole.valid) < 0.01
        both = part.valid & whole.valid
        assert (np.abs(part.value - whole.value) < 3 * whole.sigma)[both].all()


def test_the_window_shows_what_a_script_gets(model):
    record = plain_record(model)
    view = View(model=model, low=2.0, high=2.5, found_band=3.0, found_smooth=True)
    scene = Scene(Dataset(store_of(record.events, None), record.profile), view, 200, 240)
    shown = compose(scene, 220, 40).scene.limit.between(200, 240)
    whole = station.reconstruct(record.events, record.profile, rate=120, **record.options)
    assert shown.valid.all() and scene.iterates(3) == [] and len(scene.residuals()[0]) > 100
    errors = shown.value - whole.at(shown.time)
    assert (np.abs(errors) < 3 * scene.sigma.between(200, 240).value).all()


def test_the_units_do_not_matter(model):
    record = plain_record(model)
    volts, seconds = 1e3, 2.0**-20  # the factors by which the two units change
    shift = 1 << 40
    plain = records.whole(record.events, record.profile, **record.options)
    common = 0.0 if model == "band-pass" else 1650.0  # which is outside its band
    circuit = record.profile.encoder
    circuit = replace(circuit, threshold=circuit.threshold * volts * seconds, bias=volts - common)
    events = station.Events.from_ticks(record.events.ticks + shift * 50_000, records.TICK * seconds)
    band = {"band": (2.0 / seconds, 2.5 / seconds)} if model == "band-pass" else record.options
    other = station.reconstruct(
        events, station.Profile((circuit,)), rate=2 / seconds, **band, quiet=True
    )
    assert len(other) == len(plain) and np.mean(other.valid != plain.valid) < 0.01
    inner = slice(60, -60)
    difference = (other.value - common) / volts - plain.value
    assert (np.abs(difference) < 0.5 * plain.sigma)[inner].all()
    np.testing.assert_allclose(np.median(other.sigma) / volts, np.median(plain.sigma), rtol=0.1)


def test_channels_do_not_disturb_each_other(model):
    good, bad = plain_record(model), plain_record(model, 1, fault="many missed", jitter=3e-3)
    ticks = np.append(good.events.ticks, bad.events.ticks)
    numbers = np.repeat([0, 1], [len(good.events), len(bad.events)])
    events = station.Events.from_ticks(ticks, records.TICK, None, numbers)
    profile = station.Profile((good.profile.encoder,) * 3)  # the third is silent
    together = records.whole(events, profile, **good.options).between(40, 440)
    alone = records.whole(good.events, good.profile, **good.options).between(40, 440)
    assert (np.abs(together.value[:, 0] - alone.value) < 0.5 * alone.sigma).all()
    assert together.valid_by_signal[:, 0].all() and not together.valid_by_signal[:, 2].any()


def test_the_command_plays_and_decodes_it(model, cli, tmp_path):
    played, options = {
        "smooth": ("beats:40", ["--model", "smooth"]),
        "band-pass": ("band:39k:41k", ["--band", "39k:41k"]),
    }[model]
    address = f"sim://iaf?threshold=1.6875e-4&bias=1&leak=0&clock=virtual&input={played}"
    with station.connect(address) as board:
        run = board.acquire(0.1, tmp_path / "run.mcap")
    printed = cli("reconstruct", tmp_path / "run.mcap", "-o", tmp_path / "out.npz", *options).out
    signal, known = station.load(tmp_path / "out.npz").waveform(), run.reference.between(0.02, 0.08)
    assert f"Model     {model}" in printed
    assert station.metrics.snr_db(known.value, signal.at(known.time)) > 35


def test_nothing_is_valid_beyond_the_events_or_in_a_gap(model):
    record = plain_record(model)
    kept = np.flatnonzero((record.events.times < 200) | (record.events.times > 260))
    lost = np.diff(kept, prepend=0) > 1
    events = station.Events.from_ticks(record.events.ticks[kept], records.TICK, None, None, lost)
    signal = records.whole(events, record.profile, span=(-50, 600), **record.options)
    for start, stop in (-50, -2), (201, 259), (483, 600):
        assert not signal.between(start, stop).valid.any()
    assert signal.between(30, 190).valid.all() and signal.between(270, 450).valid.all()
