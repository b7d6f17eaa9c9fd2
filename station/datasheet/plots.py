"""A datasheet's plots as plain data, from a run's rows and from a few of its recordings."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Waveform, format_si
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import RAW
from station.datasheet.chip import ChipFigures
from station.datasheet.ratings import ChannelSweeps, input_of
from station.plans.curves import SweepCurve
from station.plans.decoding import Signals, decode, grain_of
from station.plans.rows import Row

_MOST_LINES = 1200  # of a spectrum; of neighbours that are merged, the highest is kept
_DENSITY_POINTS = 150  # evenly spaced on a logarithmic axis
_FAINTEST = 1e-15  # V, which keeps an empty bin finite in decibels
_TIMER = "timer alone"


@dataclass(frozen=True)
class PlotAxis:
    """An axis: its title, its unit, and whether it is logarithmic.

    Attributes:
        least_span: The axis spans at least this, so that a flat curve's noise does not fill it.
    """

    name: str
    unit: str
    is_log: bool = False
    least_span: float = 0.0


@dataclass(frozen=True, eq=False)
class Series:
    """One curve. Its ``style`` is ``points`` joined by lines, ``dots``, ``line`` or ``floor``."""

    label: str
    x: Floats
    y: Floats
    style: str = "points"


@dataclass(frozen=True)
class Plot:
    """One figure of the page. ``name`` is that of its files."""

    name: str
    caption: str
    x: PlotAxis
    y: PlotAxis
    series: Sequence[Series]


Labelled = Sequence[tuple[str, ChannelSweeps]]  # the sweeps to draw in one plot, each with a label

_AMPLITUDE = PlotAxis("Input amplitude, peak", "V", is_log=True)
_LEVEL = PlotAxis("Constant input", "V")
_FREQUENCY = PlotAxis("Frequency", "Hz", is_log=True)


def chip_plots(chip: ChipFigures) -> list[Plot]:
    """Return every plot of a datasheet for which the run has data."""
    channel = chip.typical_channel
    labelled = [(version, chip.sweeps[version][channel]) for version in chip.versions]
    sweeps = labelled[0][1]
    plots = [
        *_spectrum(chip, sweeps.full_scale, "spectrum", "Spectrum of the full-scale tone"),
        *sweep_plots(labelled),
        *_spectrum(chip, sweeps.two_tones, "two-tones", "Spectrum of two tones"),
        *_noise(chip, sweeps.idle),
        *_allan(chip, sweeps.idle),
        *_rate(sweeps),
        *_power(sweeps),
        *_channels(chip),
    ]
    return with_data(plots)


def sweep_plots(labelled: Labelled) -> list[Plot]:
    """Return the plots that need only rows, with a curve for each of these sweeps."""

    def curves_of(pick: Callable[[ChannelSweeps], SweepCurve | None], figure: str) -> list[Series]:
        picked = ((label, sweeps, pick(sweeps)) for label, sweeps in labelled)
        return [Series(label, *own.means(s.column(figure))) for label, s, own in picked if own]

    every = [sweeps for _, sweeps in labelled]
    tone = _at(format_si(own.full_scale.frequency_hz, "Hz") for own in every if own.full_scale)
    peak = _at(own.frequencies.stimulus for own in every if own.frequencies)
    inl = []
    for label, sweeps in labelled:
        with suppress(InputError):
            volts, found = sweeps.linearity()
            inl.append(Series(label, volts, found.inl))
    plots = [
        Plot(
            name,
            f"{title} against the amplitude of a tone{tone}",
            _AMPLITUDE,
            PlotAxis(title, "dB", least_span=6),
            curves_of(lambda sweeps: sweeps.amplitudes, f"{name}_db"),
        )
        for name, title in (("sinad", "SINAD"), ("thd", "THD"))
    ]
    gain = PlotAxis("Gain", "dB", least_span=0.5)
    gains = curves_of(lambda sweeps: sweeps.frequencies, "gain_db")
    plots.append(Plot("response", f"Frequency response{peak}", _FREQUENCY, gain, gains))
    caption = "Integral nonlinearity, from the best line"
    return with_data([*plots, Plot("inl", caption, _LEVEL, PlotAxis("INL", "V"), inl)])


def _at(inputs: Iterable[str]) -> str:
    """Return the end of a caption, which names every input that the plot's curves had."""
    named = " or ".join(dict.fromkeys(inputs))
    return f" at {named}" if named else ""


def with_data(plots: Sequence[Plot]) -> list[Plot]:
    """Return the plots in which anything was measured."""
    return [plot for plot in plots if any(np.isfinite(own.y).any() for own in plot.series)]


def _signals(chip: ChipFigures, row: Row | None) -> Signals | None:
    """Decode the typical channel again at one point."""
    recording = row and chip.recording(row)
    if not (row and row.is_measured and recording and recording.profile):
        return None
    events = recording.between().events
    return next(decode(events, recording.profile, [row.channel], grain_of(recording))).signals


def _versions(chip: ChipFigures, signals: Signals) -> Iterator[tuple[str, Waveform]]:
    for version in chip.versions:
        if signal := signals.raw if version == RAW else signals.corrected:
            yield version, signal


def _spectrum(chip: ChipFigures, row: Row | None, name: str, caption: str) -> Iterator[Plot]:
    largest = chip.sweeps[RAW][chip.typical_channel].full_scale
    if not (row and largest and (signals := _signals(chip, row))):
        return
    series = []
    for version, signal in _versions(chip, signals):
        lines = metrics.spectrum(signal)
        count = int(np.searchsorted(lines.frequency, chip.run.bandwidth, "right"))
        firsts = np.arange(0, count, math.ceil(count / _MOST_LINES))
        peaks = np.maximum.reduceat(lines.amplitude[:count], firsts) + _FAINTEST
        middles = np.add.reduceat(lines.frequency[:count], firsts) / np.diff(firsts, append=count)
        series.append(Series(version, middles, 20 * np.log10(peaks / largest.amplitude_v), "line"))
    window = f"Kaiser window over {format_si(row.measured_s, 's', 3)}"
    axes = PlotAxis("Frequency", "Hz"), PlotAxis("Amplitude", "dBFS")
    yield Plot(name, f"{caption}, {input_of(row)}. {window}", *axes, series)


def _noise(chip: ChipFigures, row: Row | None) -> Iterator[Plot]:
    if not (row and (signals := _signals(chip, row))):
        return
    gains = {own: chip.sweeps[own][row.channel].small_signal_gain for own in chip.versions}
    series = [
        Series(version, *_density(signal, gains[version], chip.run.bandwidth), "line")
        for version, signal in _versions(chip, signals)
    ]
    if signals.timer_error:
        floor = _density(signals.timer_error, gains[RAW], chip.run.bandwidth)
        series.append(Series(_TIMER, *floor, "floor"))
    density = PlotAxis("Input noise", "V/√Hz", is_log=True)
    yield Plot("noise", f"Input-referred noise at {input_of(row)}", _FREQUENCY, density, series)


def _density(signal: Waveform, gain: float, bandwidth: float) -> tuple[Floats, Floats]:
    """Return the density at the input, with its power averaged over ever wider bins."""
    found = metrics.noise_density(signal)
    count = int(np.searchsorted(found.frequency, bandwidth, "right"))
    edges = np.unique(np.geomspace(1, count, _DENSITY_POINTS).round().astype(int))
    frequency, power = (
        np.add.reduceat(values[:count], edges[:-1]) / np.diff(edges)
        for values in (found.frequency, found.density**2)
    )
    return frequency, np.sqrt(power) / gain


def _allan(chip: ChipFigures, row: Row | None) -> Iterator[Plot]:
    if row and (found := chip.allan.get(row.channel)):
        series = [
            Series("measured", found.tau, found.deviation),
            Series(_TIMER, found.tau, found.timer_floor, "floor"),
        ]
        axes = PlotAxis("Averaging time τ", "s", True), PlotAxis("Allan deviation", "", True)
        yield Plot("allan", f"Allan deviation of the event rate at {input_of(row)}", *axes, series)


def _rate(sweeps: ChannelSweeps) -> Iterator[Plot]:
    if sweeps.levels:
        series = [Series("measured", *sweeps.levels.means("event_rate_hz"))]
        caption = "Event rate against a constant input"
        yield Plot("rate", caption, _LEVEL, PlotAxis("Event rate", "Hz"), series)


def _power(sweeps: ChannelSweeps) -> Iterator[Plot]:
    if sweeps.amplitudes:
        series = Series("measured", *sweeps.amplitudes.means("power_w"))
        power = PlotAxis("Power", "W", least_span=0.1 * float(np.fmax.reduce(np.abs(series.y))))
        yield Plot("power", "Power against the amplitude of a tone", _AMPLITUDE, power, [series])


def _channels(chip: ChipFigures) -> Iterator[Plot]:
    if len(chip.channels) < 2:
        return
    numbers = np.array(chip.channels, float)
    for key, name in (("peak_sinad_db", "Peak SINAD"), ("thd_db", "THD at full scale")):
        series = [
            Series(
                own, numbers, np.array([r[key].value for r in chip.ratings[own].values()]), "dots"
            )
            for own in chip.versions
        ]
        axes = PlotAxis("Channel", ""), PlotAxis(name, "dB", least_span=6)
        file = "channels-" + key.removesuffix("_db").replace("_", "-")
        yield Plot(file, f"{name} of each channel", *axes, series)
