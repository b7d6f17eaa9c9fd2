"""Make the pictures of the page "How time encoding works", from simulated circuits.

In the checkout: ``python docs/images/make_concepts.py``.
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy.integrate import cumulative_trapezoid

import station

HERE = Path(__file__).resolve().parent
BANDWIDTH = 500  # Hz, so that one millisecond is one Nyquist period
IAF = {"kind": "iaf", "threshold": 6e-4, "bias": 1.0, "bandwidth": BANDWIDTH}
ASDM = {"kind": "asdm", "threshold": 2e-4, "bias": 1.0, "bandwidth": BANDWIDTH}
TIME = np.linspace(0.1, 0.11, 5001)  # the stretch that is drawn, far from the record's ends
MILLISECONDS = 1e3 * (TIME - TIME[0])


def signal(time):
    return 0.35 * np.sin(2 * np.pi * 110 * time) + 0.2 * np.sin(2 * np.pi * 390 * time + 1)


def encode(keys, **options):
    profile = station.Profile.from_dict(keys)
    return station.encode(signal, profile, seconds=0.2, **options), profile


def area_until(times):
    """Return the input's integral from the record's start to each of these times."""
    grid = np.linspace(0, 0.2, 200_001)
    return np.interp(times, grid, cumulative_trapezoid(signal(grid), grid, initial=0))


def since_last_event(events):
    """Return, for each time, the last event's number, and the time and the area since then."""
    last = np.searchsorted(events.times, TIME) - 1
    start = events.times[last]
    return last, TIME - start, area_until(TIME) - area_until(start)


def stacked_axes(rows, height):
    figure, axes = pyplot.subplots(rows, sharex=True, figsize=(8, height), layout="constrained")
    figure.supxlabel("Time (ms), simulated", size="medium")
    return figure, axes


def draw_encoding():
    figure, (top, middle, bottom) = stacked_axes(3, 5)
    top.plot(MILLISECONDS, signal(TIME), "0.4")
    top.set(title="The input", ylabel="Volts", xlim=(0, 10))

    events, _ = encode(IAF)
    _, elapsed, area = since_last_event(events)
    middle.plot(MILLISECONDS, (area + IAF["bias"] * elapsed) / IAF["threshold"], "C0")
    middle.vlines(1e3 * (events.times - TIME[0]), 1.1, 1.5, "C3")
    middle.set_yticks([0, 1, 1.3], ["0", "threshold", "spikes"])
    middle.set(title="Integrate-and-fire: the integrator and its spikes")

    events, _ = encode(ASDM)
    last, elapsed, area = since_last_event(events)
    output = events.polarity[last]
    integrator = output + (area - ASDM["bias"] * output * elapsed) / ASDM["threshold"]
    bottom.plot(MILLISECONDS, integrator, "C0", MILLISECONDS, 2 + 0.5 * output, "C3")
    bottom.set_yticks([-1, 1, 2], ["−threshold", "threshold", "output"])
    bottom.set(title="ASDM: the integrator and its output")
    figure.savefig(HERE / "encoding.png", dpi=110)


def draw_pocs():
    figure, (top, bottom) = stacked_axes(2, 5)
    events, profile = encode(IAF)
    last, *_ = since_last_event(events)
    means = IAF["threshold"] / np.diff(events.times) - IAF["bias"]
    first, second = station.iterates(events, profile, iterations=2, rate=1e5)
    limit = station.reconstruct(events, profile, rate=1e5)
    for axes in (top, bottom):
        axes.plot(MILLISECONDS, signal(TIME), "0.75", linewidth=5, label="the input")
        axes.plot(MILLISECONDS, first.at(TIME), "C1", label="iterate 1")
    top.fill_between(MILLISECONDS, means[last], color="C3", alpha=0.25, label="the right areas")
    top.set(title="The first round: give each interval its area, then smooth", ylabel="Volts")
    bottom.plot(MILLISECONDS, second.at(TIME), "C2", label="iterate 2")
    bottom.plot(MILLISECONDS, limit.at(TIME), "C0--", label="the limit")
    bottom.set(title="Further rounds approach the limit", ylabel="Volts", xlim=(0, 10))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(HERE / "pocs.png", dpi=110)


def draw_validity():
    figure, axes = stacked_axes(1, 3)
    events, profile = encode(IAF | {"threshold": 3e-4}, tick=1e-6)
    times = events.times[(events.times < 0.1105) | (events.times > 0.1145)]
    gap_before = np.diff(times, prepend=0) > 0.003
    with warnings.catch_warnings(action="ignore"):  # the warning is about the gap
        result = station.reconstruct(
            station.Events.from_times(times, gap_before=gap_before), profile, rate=2e4
        ).between(0.1, 0.125)
    milliseconds = 1e3 * (result.time - 0.1)
    low, high = result.value - 2 * result.sigma, result.value + 2 * result.sigma
    axes.plot(milliseconds, signal(result.time), "0.75", linewidth=5, label="the input")
    axes.plot(milliseconds, result.value, "C0", label="the result")
    axes.fill_between(milliseconds, low, high, color="C0", alpha=0.2, label="± 2 sigma")
    hatching = {"facecolor": "none", "edgecolor": "0.6", "hatch": "//"}
    axes.fill_between(milliseconds, -1.5, 1.5, ~result.valid, label="not valid", **hatching)
    axes.plot(1e3 * (times - 0.1), np.full(len(times), -1.3), "|", color="C3", label="events")
    axes.set(xlim=(0, 25), ylim=(-1.5, 1.5), ylabel="Volts")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(HERE / "validity.png", dpi=110)


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    draw_encoding()
    draw_pocs()
    draw_validity()
