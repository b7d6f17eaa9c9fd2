"""A datasheet's plots as plain data, from a run's rows and from a few of its recordings."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats, Waveform, format_si
from firmware_interface.support.errors import InputError
from station import metrics
from station.datasheet.catalogue import RAW
from station.datasheet.channel_sweeps import ChannelSweeps
from station.datasheet.chip import ChipFigures
from station.datasheet.qualifying import input_of
from station.plans.decoding import Signals, decode, resolution_in_ticks
from station.plans.rows import Row

_MAX_SPECTRUM_POINTS = 1200  # beyond this, neighbouring bins are merged and their highest is kept
_DENSITY_POINTS = 150  # evenly spaced on a logarithmic axis
_FAINTEST = 1e-15  # V, which keeps an empty bin finite in decibels
_TIMER_LABEL = "timer alone"


@dataclass(frozen=True)
class PlotAxis:
    """An axis: its title, its unit, and whether it is logarithmic.

    Attributes:
        min_range: The least that the axis covers, so that a flat curve's noise does not fill it.
    """

    name: str
    unit: str
    is_log: bool = False
    min_range: float = 0.0


@dataclass(frozen=True, eq=False)
class Series:
    """One curve of a plot.

    Attributes:
        style: ``points`` for markers joined by lines, ``dots`` for markers alone, ``line`` for a
            thin line, or ``floor`` for a dashed grey line.
    """

    label: str
    x: Floats
    y: Floats
    style: str = "points"


@dataclass(frozen=True)
class Plot:
    """One plot of the page. Its files are called ``name``, with the endings .pdf and .csv."""

    name: str
    caption: str
    x: PlotAxis
    y: PlotAxis
    series: Sequence[Series]


LabelledSweeps = Sequence[tuple[str, ChannelSweeps]]  # each gives one curve of a plot

_AMPLITUDE = PlotAxis("Input amplitude, peak", "V", is_log=True)
_LEVEL = PlotAxis("Constant input", "V")
_FREQUENCY = PlotAxis("Frequency", "Hz", is_log=True)


def chip_plots(chip: ChipFigures) -> list[Plot]:
    """Return every plot of a datasheet for which the run has data."""
    channel = chip.typical_channel
    labelled = [(version, chip.sweeps[version][channel]) for version in chip.versions]
    sweeps = chip.sweeps[RAW][channel]
    plots = [
        *_spectrum_plot(chip, sweeps.full_scale, "spectrum", "Spectrum of the full-scale tone"),
        *sweep_plots(labelled),
        *_spectrum_plot(chip, sweeps.two_tones, "two-tones", "Spectrum of two tones"),
        *_noise_plot(chip, sweeps.idle),
        *_allan_plot(chip, sweeps.idle),
        *_rate_plot(sweeps),
        *_power_plot(sweeps),
        *_channel_plots(chip),
    ]
    return _with_data(plots)


def sweep_plots(labelled: LabelledSweeps) -> list[Plot]:
    """Return the plots that need no recording, with a curve for each of the labelled sweeps."""
    sinad: list[Series] = []
    thd: list[Series] = []
    gain: list[Series] = []
    inl: list[Series] = []
    frequencies, amplitudes = [], []  # the fixed settings, for the captions
    for label, sweeps in labelled:
        if sweeps.full_scale:
            frequencies.append(format_si(sweeps.full_scale.frequency_hz, "Hz"))
        if sweeps.amplitudes:
            sinad.append(Series(label, *sweeps.amplitudes.means(sweeps.column("sinad_db"))))
            thd.append(Series(label, *sweeps.amplitudes.means(sweeps.column("thd_db"))))
        if sweeps.frequencies:
            gain.append(Series(label, *sweeps.frequencies.means(sweeps.column("gain_db"))))
            amplitudes.append(sweeps.frequencies.stimulus)
        with suppress(InputError):
            volts, line = sweeps.linearity()
            inl.append(Series(label, volts, line.inl))
    against_tone = f"against the amplitude of a tone{_caption_ending(frequencies)}"
    response = f"Frequency response{_caption_ending(amplitudes)}"
    nonlinearity = "Integral nonlinearity, from the best line"
    sinad_axis = PlotAxis("SINAD", "dB", min_range=6)
    thd_axis = PlotAxis("THD", "dB", min_range=6)
    plots = [
        Plot("sinad", f"SINAD {against_tone}", _AMPLITUDE, sinad_axis, sinad),
        Plot("thd", f"THD {against_tone}", _AMPLITUDE, thd_axis, thd),
        Plot("response", response, _FREQUENCY, PlotAxis("Gain", "dB", min_range=0.5), gain),
        Plot("inl", nonlinearity, _LEVEL, PlotAxis("INL", "V"), inl),
    ]
    return _with_data(plots)


def _caption_ending(inputs: Iterable[str]) -> str:
    """Return the end of a caption, which names every input that the plot's curves had."""
    named = " or ".join(dict.fromkeys(inputs))
    return f" at {named}" if named else ""


def _with_data(plots: Sequence[Plot]) -> list[Plot]:
    """Return the plots in which anything was measured."""
    return [plot for plot in plots if any(np.isfinite(series.y).any() for series in plot.series)]


def _decode_again(chip: ChipFigures, row: Row | None) -> Signals | None:
    """Decode a row's channel from its recording; None if that is gone or gave no figure."""
    recording = row and chip.recording(row)
    if not (row and row.is_measured and recording and recording.profile):
        return None
    events = recording.between().events
    return next(
        decode(events, recording.profile, [row.channel], resolution_in_ticks(recording))
    ).signals


def _signal_versions(chip: ChipFigures, signals: Signals) -> Iterator[tuple[str, Waveform]]:
    for version in chip.versions:
        signal = signals.raw if version == RAW else signals.corrected
        if signal:
            yield version, signal


def _spectrum_plot(chip: ChipFigures, row: Row | None, name: str, caption: str) -> Iterator[Plot]:
    """Yield the plot of a row's spectrum against full scale, if there is one to draw."""
    largest = chip.full_scale
    if not (row and largest and (signals := _decode_again(chip, row))):
        return
    series = []
    for version, signal in _signal_versions(chip, signals):
        lines = metrics.spectrum(signal)
        count = int(np.searchsorted(lines.frequency, chip.run.bandwidth, "right"))
        # The bins in the band are merged in groups, which begin at these indices.
        firsts = np.arange(0, count, math.ceil(count / _MAX_SPECTRUM_POINTS))
        peaks = np.maximum.reduceat(lines.amplitude[:count], firsts) + _FAINTEST
        middles = np.add.reduceat(lines.frequency[:count], firsts) / np.diff(firsts, append=count)
        series.append(Series(version, middles, 20 * np.log10(peaks / largest.amplitude_v), "line"))
    window = f"Kaiser window over {format_si(row.measured_s, 's', 3)}"
    axes = PlotAxis("Frequency", "Hz"), PlotAxis("Amplitude", "dBFS")
    yield Plot(name, f"{caption}, {input_of(row)}. {window}", *axes, series)


def _noise_plot(chip: ChipFigures, row: Row | None) -> Iterator[Plot]:
    if not (row and (signals := _decode_again(chip, row))):
        return
    gains = {
        version: chip.sweeps[version][row.channel].small_signal_gain for version in chip.versions
    }
    series = [
        Series(version, *_input_density(signal, gains[version], chip.run.bandwidth), "line")
        for version, signal in _signal_versions(chip, signals)
    ]
    if signals.timer_error:
        floor = _input_density(signals.timer_error, gains[RAW], chip.run.bandwidth)
        series.append(Series(_TIMER_LABEL, *floor, "floor"))
    density = PlotAxis("Input noise", "V/√Hz", is_log=True)
    yield Plot("noise", f"Input-referred noise at {input_of(row)}", _FREQUENCY, density, series)


def _input_density(signal: Waveform, gain: float, bandwidth: float) -> tuple[Floats, Floats]:
    """Return frequencies and the noise density at the input there, averaged over widening bins."""
    noise = metrics.noise_density(signal)
    count = int(np.searchsorted(noise.frequency, bandwidth, "right"))
    edges = np.unique(np.geomspace(1, count, _DENSITY_POINTS).round().astype(int))
    frequency, power = (
        np.add.reduceat(values[:count], edges[:-1]) / np.diff(edges)
        for values in (noise.frequency, noise.density**2)
    )
    return frequency, np.sqrt(power) / gain


def _allan_plot(chip: ChipFigures, row: Row | None) -> Iterator[Plot]:
    if row and (allan := chip.allan.get(row.channel)):
        series = [
            Series("measured", allan.tau, allan.deviation),
            Series(_TIMER_LABEL, allan.tau, allan.timer_floor, "floor"),
        ]
        x = PlotAxis("Averaging time τ", "s", is_log=True)
        y = PlotAxis("Allan deviation", "", is_log=True)
        yield Plot("allan", f"Allan deviation of the event rate at {input_of(row)}", x, y, series)


def _rate_plot(sweeps: ChannelSweeps) -> Iterator[Plot]:
    if sweeps.levels:
        series = [Series("measured", *sweeps.levels.means("event_rate_hz"))]
        caption = "Event rate against a constant input"
        yield Plot("rate", caption, _LEVEL, PlotAxis("Event rate", "Hz"), series)


def _power_plot(sweeps: ChannelSweeps) -> Iterator[Plot]:
    if sweeps.amplitudes:
        series = Series("measured", *sweeps.amplitudes.means("power_w"))
        power = PlotAxis("Power", "W", min_range=0.1 * float(np.fmax.reduce(np.abs(series.y))))
        yield Plot("power", "Power against the amplitude of a tone", _AMPLITUDE, power, [series])


def _channel_plots(chip: ChipFigures) -> Iterator[Plot]:
    if len(chip.channels) < 2:
        return
    numbers = np.array(chip.channels, float)
    for key, name in (("peak_sinad_db", "Peak SINAD"), ("thd_db", "THD at full scale")):
        series = []
        for version in chip.versions:
            values = [ratings[key].value for ratings in chip.ratings[version].values()]
            series.append(Series(version, numbers, np.array(values), "dots"))
        axes = PlotAxis("Channel", ""), PlotAxis(name, "dB", min_range=6)
        file = "channels-" + key.removesuffix("_db").replace("_", "-")
        yield Plot(file, f"{name} of each channel", *axes, series)
