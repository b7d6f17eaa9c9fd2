"""An encoder kind is one file: nothing else needs to know which kinds there are."""

import importlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import station
from firmware_interface import Asdm, InputError, Key, register_kind
from firmware_interface.model.encoders import KINDS

ROOT = Path(__file__).parents[1]
TONES = [(0.5, 700.0), (0.3, 2900.0)]


def signal(t):
    return sum(size * np.cos(2 * np.pi * hz * t) for size, hz in TONES)


def integral(t):
    return sum(size * np.sin(2 * np.pi * hz * t) / (2 * np.pi * hz) for size, hz in TONES)


@pytest.fixture
def pump():
    """Register the outside kind for one test, and yield a function that makes its profiles."""
    importlib.import_module("tests.outside_kind")
    yield lambda packet, pedestal: station.Profile.from_toml(
        f'kind = "pump"\npacket = {packet}\npedestal = {pedestal}\nbandwidth = 4000'
    )
    del KINDS["pump"], sys.modules["tests.outside_kind"]


@pytest.fixture(scope="module")
def events():
    times = [brentq(lambda t, k=k: integral(t) + 2 * t - k * 6e-5, -1, 1) for k in range(700)]
    return station.Events.from_times(times)


def test_an_outside_kind_is_saved_loaded_and_reconstructs(pump, events, tmp_path):
    pump(6e-5, 2).save(tmp_path / "pump.toml")
    result = station.reconstruct(events, station.Profile.load(tmp_path / "pump.toml"))
    middle = result.between(0.005, 0.015)
    np.testing.assert_allclose(middle.value, signal(middle.time), atol=1e-5)


def test_an_outside_kind_calibrates_from_a_known_input(pump, events):
    time = np.arange(0, 0.022, 1e-5)
    known = station.Waveform(time, signal(time))
    result = station.calibrate_from_input(events, pump(1e-4, 1), known)
    assert result.profile.encoder.parameters == pytest.approx({"packet": 6e-5, "pedestal": 2})
    assert re.search(r"packet +100 µV·s +60 µV·s", str(result))


def test_an_outside_kind_calibrates_from_a_dc_table(pump):
    inputs = np.linspace(-1, 1, 6)
    result = station.calibrate_from_table(inputs, (inputs + 2) / 6e-5, pump(1e-4, 1.5))
    assert result.profile.encoder.parameters == pytest.approx({"packet": 6e-5, "pedestal": 2})


def test_a_field_without_a_key_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Bare(Asdm):
        kind = "bare"
        extra: float = 0.0

    with pytest.raises(InputError, match="extra has no unit"):
        register_kind(Bare)
    assert "bare" not in KINDS


@pytest.mark.parametrize(
    ("unit", "scale"), [("V*s", 6), ("1/s", 1 / 3), ("s/V^2", 3 / 4), ("V/s", 2 / 3), ("", 1)]
)
def test_a_keys_scale_follows_from_its_unit(unit, scale):
    assert Key(unit, "any", "").scale(volts=2, seconds=3) == pytest.approx(scale)


@pytest.mark.parametrize("kind", KINDS)
def test_the_docs_table_has_each_kinds_keys_and_units(kind):
    page = (ROOT / "docs/reference/profile-keys.md").read_text(encoding="utf-8")
    cell = re.search(rf"^\| `{kind}` \|.*\| (.*) \|$", page, re.MULTILINE)[1]
    listed = re.findall(r"(\*\*)?`(\w+)`\**(?: \((.+?)\))?", cell)
    assert listed == [
        ("**" if key.required else "", name, key.unit.replace("*", "·"))
        for name, key in KINDS[kind].schema().items()
        if not key.term
    ]


@pytest.mark.parametrize(
    "kind", [kind for kind, model in KINDS.items() if model.fitted and not model.senses_change]
)
def test_a_first_guess_fires_about_as_often_as_the_events_came(kind):
    guess = KINDS[kind].from_interval(1e-4)
    volts = np.array([0.0 if guess.full_scale else 1.0])
    assert guess.steady_rates(volts)[0] == pytest.approx(1e4, rel=0.3)
