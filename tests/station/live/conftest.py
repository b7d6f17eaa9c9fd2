import numpy as np
import pytest

from station import Events, Profile, Waveform
from station.live.dataset import Dataset
from station.live.frame import compose
from station.live.scene import Scene
from station.live.session import Session
from station.live.stores import store_of
from station.live.view import View
from tests import truth


class KnownRecord:
    """An ASDM's exact edges for known tones, from the closed form."""

    profile = Profile.from_dict({"kind": "asdm", "threshold": 1.2e-4, "bias": 2, "bandwidth": 1e3})

    def __init__(self, tones, seconds):
        self.tones = tones
        self.times, self.signs = truth.asdm_edges(tones, seconds, 1.2e-4, 2)
        self.events = Events.from_times(self.times, self.signs)
        time = np.arange(0, seconds, 1e-4)
        self.reference = Waveform(time, tones(time))

    def frame(self, store=None, centre=0.15, duration=0.02, profile=None, stimulus=None, **view):
        """Return the picture of this record or of another store, with these view settings."""
        store = store or store_of(self.events, self.reference)
        dataset = Dataset(store, profile or self.profile, stimulus)
        scene = Scene(dataset, View(**view), centre - duration / 2, centre + duration / 2)
        return compose(scene, centre, duration)


@pytest.fixture
def session():
    with Session() as session:
        yield session
        assert session.log.fault is None


@pytest.fixture(scope="session")
def known():
    return KnownRecord(truth.Tones.random(1000, top=0.9), 0.3)


@pytest.fixture(scope="session")
def sine():
    return KnownRecord(truth.Tones(np.array([[0.4, 210.0, 1.0]])), 0.3)
