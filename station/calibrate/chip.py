"""A chip's calibration: each channel's result, and the mismatch between them."""

from __future__ import annotations

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from calibration.fits.mixing import MIN_GAIN_SIGMAS
from calibration.wording import join_with_and, percent
from firmware_interface.model import Floats, Profile, as_records, format_si
from firmware_interface.model.units import with_unit
from firmware_interface.support import display
from firmware_interface.support.display import channels_called
from firmware_interface.support.storage import StrPath
from station.calibrate.faults import FailedChannel
from station.calibrate.mismatch import Spread
from station.calibrate.result import Calibration
from station.calibrate.result_base import TEXT_WIDTH, CalibrationBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = ("Parameter", "Mean", "Spread", "Of the mean", "Measured to", "Outliers")
# A number in a message, with its unit if it has one.
_QUANTITY = re.compile(r"[-+]?\d[\d.,]*( [pnµmkM]?(V|s|Hz)\b)?")


@dataclass(frozen=True, eq=False)
class ChipCalibration(CalibrationBase):
    """What a routine returns for several channels. ``str()`` of it is the mismatch report.

    Attributes:
        profile: All the channels, with their uncertainties and the marks of those that failed.
        channels: A `Calibration` or a `FailedChannel` for each one that was selected.
        sources: The names of the known input's signals, if the mixing was fitted.
        gain_errors: By channel, the standard uncertainties of its row of that mixing.
        remarks: The routine's notes about the measurement. They come last in `notes`.

    Example:
        >>> import station
        >>> address = "sim://iaf?clock=virtual&channels=3&mismatch=0.1&dead=1&input=sine:1k:1"
        >>> with station.connect(address) as board:
        ...     run = board.acquire(seconds=0.02)
        >>> chip = station.calibrate_from_input(run.events, None, run.reference)
        >>> [channel.status for channel in chip.channels]
        ['ok', 'dead', 'ok']
        >>> chip.spreads["threshold"].count
        2
    """

    profile: Profile
    channels: tuple[Calibration | FailedChannel, ...]
    sources: tuple[str, ...] = ()
    gain_errors: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    @property
    def fitted(self) -> list[Calibration]:
        """The channels that got values."""
        return [channel for channel in self.channels if isinstance(channel, Calibration)]

    @property
    def snr_after(self) -> float | None:
        """The median channel's SNR in dB against the known input; None if there is none."""
        return float(np.median(self._snrs)) if self._snrs else None

    @property
    def _snrs(self) -> list[float]:
        return [channel.snr_after for channel in self.fitted if channel.snr_after is not None]

    @cached_property
    def units(self) -> dict[str, str]:
        """The unit of each key that was fitted on any channel, in the profile's order."""
        fitted = {key for values in self._measured.values() for key in values}
        schemas = (self.profile.channels[channel.channel].schema() for channel in self.fitted)
        return {
            name: key.unit for schema in schemas for name, key in schema.items() if name in fitted
        }

    @cached_property
    def _measured(self) -> dict[int, dict[str, tuple[float, float]]]:
        """By channel and key, each value that was fitted and its uncertainty."""
        return {
            channel.channel: {
                parameter.name: (parameter.after, parameter.uncertainty)
                for parameter in channel.parameters
                if parameter.after is not None and parameter.uncertainty
            }
            for channel in self.channels
        }

    @cached_property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The table, with a row for each channel and NaN for a value that was not measured."""
        columns: dict[str, NDArray[Any]] = {
            "channel": np.array([result.name for result in self.channels]),
            "status": np.array([result.status for result in self.channels]),
            "snr_db": np.array([result.snr_after for result in self.channels], float),
        }
        missing = (np.nan, np.nan)
        for key in self.units:
            pairs = [self._measured[result.channel].get(key, missing) for result in self.channels]
            columns[key], columns[f"{key}_uncertainty"] = np.array(pairs).T
        if self.gain_errors:
            columns["crosstalk_db"] = np.fmax.reduce(self.crosstalk_db, axis=1)
        return columns

    @cached_property
    def spreads(self) -> dict[str, Spread]:
        """Each key's mean, spread and outliers, if two or more sound channels have it."""
        columns, spreads = self.columns, {}
        for key, unit in self.units.items():
            counted = (columns["status"] == "ok") & np.isfinite(columns[key])
            if np.count_nonzero(counted) > 1:
                values, errors = columns[key][counted], columns[f"{key}_uncertainty"][counted]
                spreads[key] = Spread.of(
                    key, unit, columns["channel"][counted].tolist(), values, errors
                )
        return spreads

    @cached_property
    def crosstalk_db(self) -> Floats:
        """How much of each source (a column) each of `channels` hears, against its own source.

        It is NaN for that source, where none shows, and for a channel that failed. There are no
        columns unless the mixing was fitted.
        """
        decibels = np.full((len(self.channels), len(self.sources)), np.nan)
        mixing = self.profile.mixing_matrix
        for row, channel in zip(decibels, self.channels, strict=True):
            if errors := self.gain_errors.get(channel.channel):
                gains = np.abs(mixing[channel.channel])
                # A channel's own source has a gain of exactly 1, with no uncertainty.
                is_crosstalk = (gains > 0) & (np.array(errors) > 0)
                row[is_crosstalk] = 20 * np.log10(gains[is_crosstalk])
        return decibels

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The channels' warnings. Those that differ only in their numbers are merged into one."""
        alike: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for channel in self.channels:
            for warning in channel.warnings:
                alike[_QUANTITY.sub("", warning)].append((channel.name, warning))
        lines = []
        for group in alike.values():
            first, warning = group[0]
            others = [name for name, _ in group[1:]]
            likewise = f" Likewise {channels_called(others)}." if others else ""
            lines.append(f"Channel {first}: {warning}{likewise}")
        return tuple(lines)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was found about the chip as a whole. Each channel has its own notes besides."""
        return (
            *self._channel_notes(),
            *self._term_notes(),
            *self._crosstalk_notes(),
            *self.remarks,
        )

    def _channel_notes(self) -> Iterator[str]:
        names_by_status = defaultdict(list)
        for channel in self.channels:
            names_by_status[channel.status].append(channel.name)
        sound_count = len(names_by_status.pop("ok", []))
        sentences = [f"{sound_count} of {len(self.channels)} channels are sound."]
        for status, names in names_by_status.items():
            sentences.append(f"{status.capitalize()}: {channels_called(names)}.")
        yield " ".join(sentences)
        if snrs := self._snrs:
            yield (
                f"On data that were not fitted, the SNR is {min(snrs):.1f} to {max(snrs):.1f} dB, "
                f"with a median of {self.snr_after:.1f} dB, in a band of "
                f"{format_si(self.profile.require_bandwidth(), 'Hz')}."
            )
        expected = [
            result.expected_snr for result in self.fitted if result.expected_snr is not None
        ]
        if expected:
            yield (
                f"Expect {max(np.median(expected), 0):.0f} dB SNR on a typical channel, for tones "
                "that fill the band and the circuit's input range."
            )
        if self.spreads:
            yield (
                "The spread is the standard deviation over the sound channels. It leaves out the "
                "outliers, and the scatter that comes from the measurement itself."
            )
        for parameter in self.fitted[0].parameters:
            if parameter.name == "clock_ppm" and parameter.uncertainty:
                _, _, value, uncertainty = parameter.cells
                yield f"The channels share one clock, which is off by {value} {uncertainty}."

    def _term_notes(self) -> Iterator[str]:
        names_by_term = defaultdict(list)
        for channel in self.fitted:
            for term in channel.terms:
                names_by_term[term.name].append(channel.name)
        entries = []
        for term_name, names in names_by_term.items():
            where = "every channel" if len(names) == len(self.fitted) else channels_called(names)
            entries.append(f"{term_name} ({where})")
        if entries:
            yield f"Terms added to the textbook's circuit: {'; '.join(entries)}."
        undetermined = Counter(key for channel in self.fitted for key in channel.undetermined)
        for key, count in undetermined.items():
            yield f"The data do not determine {key} on {display.counted(count, 'channel')}."

    def _crosstalk_notes(self) -> Iterator[str]:
        if not self.gain_errors:
            return
        errors = [error for row in self.gain_errors.values() for error in row if error]
        floor = f"{20 * np.log10(MIN_GAIN_SIGMAS * np.median(errors)):.0f} dB"
        if np.isnan(self.crosstalk_db).all():
            yield f"No crosstalk shows between the {len(self.sources)} sources, down to {floor}."
            return
        row, column = np.unravel_index(np.nanargmax(self.crosstalk_db), self.crosstalk_db.shape)
        yield (
            f"The strongest crosstalk is {self.crosstalk_db[row, column]:.1f} dB, from source "
            f"{self.sources[column]} into channel {self.channels[row].name}. Crosstalk is measured "
            f"down to {floor}. It is stored in the profile's mixing, so decoding undoes it."
        )

    @property
    def title(self) -> str:
        """A line that says what was calibrated, and how."""
        kinds = dict.fromkeys(self.profile.channels[result.channel].kind for result in self.fitted)
        subject = (
            f"{join_with_and(kinds)} calibration ({self.method}) of {len(self.channels)} channels"
        )
        return self._title_for(subject)

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The means and spreads as text, with their headings."""
        return [_HEADINGS, *map(_spread_cells, self.spreads.values())]

    def __repr__(self) -> str:
        failed = len(self.channels) - len(self.fitted)
        snr = "" if self.snr_after is None else f"median SNR {self.snr_after:.1f} dB"
        facts = [
            textwrap.shorten(self.title, TEXT_WIDTH),
            snr,
            f"{failed} failed" if failed else "",
        ]
        return display.one_line(self, facts)

    def __str__(self) -> str:
        return self._as_text(self.notes)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Return the `columns` as records."""
        return np.array(as_records(self.columns), dtype, copy=copy)

    def _csv_columns(self) -> dict[str, list[Any]]:
        def cell(value: object) -> object:
            return None if isinstance(value, float) and np.isnan(value) else value

        return {name: list(map(cell, column.tolist())) for name, column in self.columns.items()}

    def _write_report(self, path: StrPath) -> None:
        from station.calibrate.chip_report import write_chip_report

        write_chip_report(self, path)

    def plot(self, axes: Axes | None = None, key: str = "threshold") -> Axes:
        """Draw one column of the table as a map by address, and return the axes.

        Args:
            axes: Matplotlib's axes to draw on; those of a new figure if left out.
            key: A key that was fitted, or ``snr_db``.
        """
        from firmware_interface.support import plots
        from station.calibrate.chip_report import draw_map

        axes = plots.given_or_new(axes)
        draw_map(axes, self, key)
        return axes


def _spread_cells(spread: Spread) -> tuple[str, ...]:
    unit, share = spread.unit, ""
    if spread.is_resolved and spread.spread < abs(spread.mean):
        share = percent(spread.spread / abs(spread.mean), 3)
    return (
        spread.name,
        with_unit(spread.mean, unit, 4),
        with_unit(spread.spread, unit, 3) if spread.is_resolved else "not resolved",
        share,
        f"± {with_unit(spread.error, unit, 2)}",
        channels_called(spread.outliers) if spread.outliers else "",
    )
