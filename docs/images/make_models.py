"""Make the pictures of the signal models by running their page, on the simulated board.

In the checkout: ``PYTHONPATH=$PWD python docs/images/make_models.py``.
"""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import station
from firmware_interface.simulator.inputs import sources_of
from tests.manual import run_page

HERE = Path(__file__).resolve().parent


def draw(name, curves, events, start, stop):
    """Draw each labelled signal from ``start`` to ``stop``, above a tick for each event."""
    figure, axes = pyplot.subplots(figsize=(8, 3), layout="constrained")
    times = np.linspace(start, stop, 4000)
    for label, (signal, style) in curves.items():
        axes.plot(1e3 * times, signal.at(times), label=label, **style)
    shown = 1e3 * events.times[(events.times > start) & (events.times < stop)]
    low = axes.get_ylim()[0]
    axes.plot(shown, np.full(len(shown), low), "k|", markersize=12, label="events")
    axes.set(xlabel="Time (ms), simulated", ylabel="Volts")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(HERE / f"model-{name}.png", dpi=110)


def main() -> None:
    pyplot.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        names = run_page("docs/models.md")
        echo, ecg = (station.load(f"{name}.mcap") for name in ("echo", "ecg"))
        draw(
            "band-pass",
            {"band=(39e3, 41e3)": (names["echo"], {"lw": 0.7})},
            echo.events,
            0.05,
            0.053,
        )
        band = station.reconstruct(ecg.events, ecg.profile, bandwidth=22, quiet=True)
        curves = {
            "input": (sources_of("beats:1.2", 1, 0)[0], {"color": "0.75", "lw": 4}),
            "bandwidth=22": (band, {"color": "C1", "lw": 1}),
            'model="smooth"': (names["ecg"], {"color": "C0", "lw": 1.3}),
        }
        draw("smooth", curves, ecg.events, 5, 6.6)
        curves = {
            "input": (sources_of("pulses:1k:40u:0.8", 1, 0)[0], {"color": "0.75", "lw": 4}),
            "find_pulses": (names["found"], {"color": "C0", "lw": 1.3}),
        }
        draw("pulses", curves, station.load("pulses.mcap").events, 0.02, 0.024)


if __name__ == "__main__":
    main()
