import numpy as np
import pytest

from station.live.scope import Scope
from station.live.stores import store_of
from station.live.view import View


class Tape:
    """A source whose time the test moves."""

    name = address = "tape"
    simulated = complete = False
    channels, rate, stimulus, input_name, reference = 1, 8000.0, None, None, None

    def __init__(self, known):
        self.store, self.profile, self.now = store_of(known.events, None), known.profile, 0.12

    def newest_time(self, context):
        return self.now

    def resume(self, position):
        pass

    def has_ended(self):
        return False


@pytest.fixture
def scope(sine):
    return Scope(Tape(sine), View(duration=0.01, level=0.2))


def advance(scope, seconds=0.01):
    scope.source.now += seconds
    scope.refresh()
    return scope.frame


@pytest.mark.parametrize("rising", [True, False])
def test_the_trigger_puts_the_crossing_in_the_middle(scope, sine, rising):
    scope.adjust(rising=rising)
    for _ in range(3):
        centre = advance(scope).centre
        assert sine.tones(centre) == pytest.approx(0.2, abs=1e-4)
        assert (sine.tones(centre + 1e-5) > 0.2) == rising
    assert scope.activity == "Triggered"


def test_without_a_crossing_auto_sweeps_and_normal_waits(scope):
    scope.adjust(level=1.0)
    assert advance(scope).centre == pytest.approx(scope.source.now - 0.005)
    assert scope.activity == "Auto"
    scope.adjust(mode="normal")
    held = advance(scope).centre
    assert advance(scope).centre == held and scope.activity == "Waiting"
    scope.adjust(level=0.0)
    assert advance(scope).centre > held


def test_single_takes_the_first_crossing_and_stops(scope, sine):
    scope.adjust(mode="single")
    scope.run()
    advance(scope)
    armed = scope.source.now - 0.005
    frame = advance(scope, 0.05)
    assert 0 < frame.centre - armed < 1 / 210
    assert not scope.running
    assert advance(scope).centre == frame.centre


def test_a_held_picture_follows_the_controls_and_can_be_moved(scope):
    before = advance(scope)
    scope.pause()
    scope.adjust(iterations=1)
    after = advance(scope)
    assert after.centre == before.centre
    assert after.iterate_quality.residual > before.iterate_quality.residual + 10
    assert advance(scope) is after
    scope.pan(-0.02)
    assert advance(scope).centre == pytest.approx(before.centre - 0.02)
    scope.pan(-99)
    assert advance(scope).centre == scope.source.store.extent[0]


def test_without_a_profile_an_edge_triggers(scope, sine):
    scope.source.profile = None
    assert np.abs(sine.times[sine.signs > 0] - advance(scope).centre).min() < 1e-12
    assert scope.activity == "Triggered"
