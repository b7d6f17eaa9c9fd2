import numpy as np

from firmware_interface.model import Events


def test_one_sort_gives_each_channel_its_events_and_every_gap():
    rng = np.random.default_rng(0)
    channel, lost = rng.choice([0, 1, 3, 255], 500), rng.random(500) < 0.02
    events = Events.from_ticks(np.arange(500), 1.0, rng.choice([-1, 1], 500), channel, lost)
    for number, part in enumerate(events.by_channel(256)):
        places = np.flatnonzero(channel == number)
        assert part.ticks.tolist() == places.tolist() and part.channel is None
        assert part.polarity.tolist() == events.polarity[places].tolist()
        before = [int(np.sum(places < place)) for place in np.flatnonzero(lost)]
        assert [gap.index for gap in part.gaps] == before
