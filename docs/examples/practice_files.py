"""Write simulated captures into the current folder, for trying the manual without hardware."""

import numpy as np

import station

SECONDS = 0.03
TICK = 10e-9  # s; of the timer that stamps the events
ASDM = station.Profile.from_dict({"kind": "asdm", "threshold": 3e-5, "bias": 2, "bandwidth": 4e3})


def tones(time):
    """Return four tones that spread over a band of 4 kHz, and together stay within 1 V."""
    peaks = {430: 0.35, 1270: 0.3, 2310: 0.2, 3190: 0.15}
    return sum(peak * np.sin(2 * np.pi * hertz * time + hertz) for hertz, peak in peaks.items())


def write_one_board():
    """Write an ASDM's edges and its input, apart and as an oscilloscope would save them."""
    events = station.encode(tones, ASDM, seconds=SECONDS, tick=TICK)
    events.save("events.csv")
    time = np.arange(0, SECONDS, 0.5e-6)
    station.Waveform(time[::20], tones(time[::20])).save("input.csv", simulated=True)

    # The pin swings between 0 and 3.3 V, and each edge takes two microseconds.
    corners = np.add.outer(events.times, [-1e-6, 1e-6]).ravel()
    pin = np.interp(time, corners, 1.65 + 1.65 * np.outer(events.polarity, [-1, 1]).ravel())
    traces = station.Waveform(time, np.c_[tones(time), pin], names=["CH1", "CH2"])
    traces.save("scope.csv", simulated=True)


def write_chip_events(path, signal):
    """Write the spikes of eight integrate-and-fire channels with mismatch. Channel 5 is dead."""
    random = np.random.default_rng(1)  # the same chip at each call
    times, addresses = [], []
    for address in (0, 1, 2, 3, 4, 6, 7):
        threshold, bias, leak = random.normal(1, 0.05, 3) * (2e-5, -0.3, 1000)
        keys = {"kind": "iaf", "threshold": threshold, "bias": bias, "leak": leak, "bandwidth": 4e3}
        events = station.encode(signal, station.Profile.from_dict(keys), seconds=SECONDS, tick=TICK)
        times += list(events.times)
        addresses += [address] * len(events)
    order = np.argsort(times)
    events = station.Events.from_times(np.take(times, order), channel=np.take(addresses, order))
    events.save(path, simulated=True)


def write_chip():
    """Write two records of a chip on one supply, whose input lies about 0.9 V."""
    time = np.arange(0, SECONDS, 10e-6)
    station.Waveform(time, 0.9 + 0.3 * tones(time)).save("chip-input.csv", simulated=True)
    write_chip_events("aer.csv", lambda time: 0.9 + 0.3 * tones(time))
    write_chip_events("later.csv", lambda time: 0.9 + 0.2 * np.sin(2 * np.pi * 997 * time))


if __name__ == "__main__":
    write_one_board()
    write_chip()
