"""The table of a run: a row for each point and channel, and what its columns mean."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_interface.model.encoders import all_keys
from firmware_interface.support.errors import InputError, suggestion


class Quantity(NamedTuple):
    """What a column is called in a heading or on an axis, and its unit."""

    name: str
    unit: str


# The columns of the input that a sweep varies, with their units.
SWEPT = {"amplitude_v": "V", "frequency_hz": "Hz", "offset_v": "V"}
# The figures that each sort of input gives once it is decoded. These columns hold the corrected
# version. The raw version is in a column whose name begins with "raw_".
TONE_FIGURES = ("sinad_db", "enob", "snr_db", "thd_db", "sfdr_db", "gain_db", "noise_v")
TWO_TONE_FIGURES = ("imd2_db", "imd3_db", "gain_db")
LEVEL_FIGURES = ("mean_v", "noise_v")
DECODED_FIGURES = tuple(dict.fromkeys((*TONE_FIGURES, *TWO_TONE_FIGURES, *LEVEL_FIGURES)))
# The figures that need no decoding. Every point gives them, and they have only one version.
COUNTED_FIGURES = ("event_rate_hz", "lost", "gaps", "power_w", "energy_per_event_j")

QUANTITIES = {
    "amplitude_v": Quantity("amplitude", "V"),
    "frequency_hz": Quantity("frequency", "Hz"),
    "offset_v": Quantity("offset", "V"),
    "sinad_db": Quantity("SINAD", "dB"),
    "enob": Quantity("ENOB", "bit"),
    "snr_db": Quantity("SNR", "dB"),
    "thd_db": Quantity("THD", "dB"),
    "sfdr_db": Quantity("SFDR", "dB"),
    "gain_db": Quantity("Gain", "dB"),
    "imd2_db": Quantity("IMD2", "dB"),
    "imd3_db": Quantity("IMD3", "dB"),
    "mean_v": Quantity("Mean", "V"),
    "noise_v": Quantity("Noise", "V"),
    "jitter_s": Quantity("Jitter", "s"),
    "event_rate_hz": Quantity("Event rate", "Hz"),
    "lost": Quantity("Lost events", ""),
    "gaps": Quantity("Gaps", ""),
    "power_w": Quantity("Power", "W"),
    "energy_per_event_j": Quantity("Energy per event", "J"),
}


def quantity_of(column: str) -> Quantity:
    """Return a column's name and unit. A condition or an instrument's reading has no unit."""
    name = column.removeprefix("fitted_")
    if name != column and name in all_keys():
        unit = all_keys()[name].unit.replace("*", "·").lstrip("1")  # "1/s" is written "/s"
        return Quantity(f"Fitted {name}", unit)
    return QUANTITIES.get(column, Quantity(column, ""))


def textbook_columns(fitted: Container[str]) -> list[str]:
    """Return the columns among ``fitted`` that hold a parameter of the ideal circuit.

    The threshold and the leak are such parameters. Correction terms, such as a curve, are left out.
    """
    columns = (f"fitted_{name}" for name, key in all_keys().items() if not key.term)
    return [column for column in columns if column in fitted]


def uncertainty_of(column: str) -> str:
    """Return the name of the column that has a calibrated value's standard uncertainty."""
    return f"{column}_uncertainty"


def raw_column(column: str) -> str:
    """Return the name of the column that has a figure without the profile's corrections."""
    return f"raw_{column}"


def without_raw(column: str) -> str:
    """Return a figure's name without the prefix ``raw_``, if it has one."""
    return column.removeprefix("raw_")


@dataclass(frozen=True, kw_only=True)
class Row:
    """One line of a run's table: the results of one channel at one point.

    A figure that was not measured is NaN, and ``note`` says why. A figure such as ``thd_db`` is
    decoded with the whole profile, so it is corrected for what ``corrected_for`` names. Its raw
    version, ``raw_thd_db``, uses only the threshold, the bias and the leak, and so shows the chip
    as it is. ``row["vdd"]`` gives any column of the table.

    Attributes:
        point: The point's number, counted from 1.
        sweep: The name of the point's sweep.
        amplitude_v, frequency_hz, offset_v: The generator's setting; the amplitude is the peak.
            A constant input is an offset with zero amplitude.
        repeat: Which repeat of that setting this is, counted from 1.
        channel: The channel that was measured, or with a mixing matrix the source.
        sinad_db, enob, snr_db, thd_db, sfdr_db: As in `station.metrics.ToneFigures`.
        gain_db: The reconstructed amplitude against the generator's setting.
        event_rate_hz: Events a second.
        lost: How many events are known to be lost. A gap of unknown size counts only in ``gaps``.
        gaps: How many losses or pauses the board reported.
        simulated: Whether the board was a simulated one.
        verdict: ``pass`` or ``fail``; empty if the point has no limits.
        missed: The limits that the row misses, in words.
        note: Any trouble in measuring the point, in sentences.
        recording: The path of the point's recording within the run's folder.
        second_frequency_hz: The frequency of a second tone of the same amplitude; zero for none.
        imd2_db, imd3_db: As in `station.metrics.TwoToneFigures`.
        mean_v, jitter_s: At a constant input, the reconstruction's mean and the rms period jitter.
        noise_v: The rms noise in the band, without a tone and its harmonics.
        corrected_for: What the profile undoes. If it is empty, raw and corrected figures are equal.
        measured_s: The duration of the stretch that was measured.
        valid_share: The share of that stretch in which the events determine the signal. It falls
            in overload.
        glitches: How often the decoder found bounce, or a missed or a stray event.
        timer_noise_v: The part of the noise that rounding to the timer's tick alone would give.
        reference_gain_db, reference_mean_v: The input as the board's reference channel shows it.
        power_w, power_error_w: What the whole chip draws, and how far the supplies may misread it.
        energy_per_event_j: That power over the event rate of all channels together.
        firing_channels: How many of the board's channels sent events.
        limited_by: By column, the parts of the bench that limit the figure, such as ``timer``.
        errors_db: By column, the standard error that the noise leaves in a tone's figure.
        conditions: The value of each of the plan's conditions.
        readings: What the instruments read, under names such as ``vdd_current``.
        fitted: The channel's calibrated values under names such as ``fitted_leak``, if the plan
            calibrates under each condition.
    """

    point: int
    sweep: str
    amplitude_v: float
    frequency_hz: float
    offset_v: float
    repeat: int
    sinad_db: float = math.nan
    enob: float = math.nan
    snr_db: float = math.nan
    thd_db: float = math.nan
    sfdr_db: float = math.nan
    gain_db: float = math.nan
    event_rate_hz: float
    lost: int
    gaps: int
    simulated: bool
    verdict: str = ""
    missed: str = ""
    note: str = ""
    recording: str
    # Scripts may read the table's columns by their place, so a new one goes below these.
    channel: int = 0
    second_frequency_hz: float = 0.0
    imd2_db: float = math.nan
    imd3_db: float = math.nan
    mean_v: float = math.nan
    noise_v: float = math.nan
    jitter_s: float = math.nan
    corrected_for: str = ""
    raw_sinad_db: float = math.nan
    raw_enob: float = math.nan
    raw_snr_db: float = math.nan
    raw_thd_db: float = math.nan
    raw_sfdr_db: float = math.nan
    raw_gain_db: float = math.nan
    raw_imd2_db: float = math.nan
    raw_imd3_db: float = math.nan
    raw_mean_v: float = math.nan
    raw_noise_v: float = math.nan
    measured_s: float = math.nan
    valid_share: float = math.nan
    glitches: int = 0
    timer_noise_v: float = math.nan
    reference_gain_db: float = math.nan
    reference_mean_v: float = math.nan
    power_w: float = math.nan
    power_error_w: float = math.nan
    energy_per_event_j: float = math.nan
    firing_channels: int = 1
    limited_by: Mapping[str, str] = field(default_factory=dict, hash=False)
    errors_db: Mapping[str, float] = field(default_factory=dict, hash=False)
    conditions: Mapping[str, float] = field(default_factory=dict, hash=False)
    readings: Mapping[str, float | str] = field(default_factory=dict, hash=False)
    fitted: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __getitem__(self, column: str) -> Any:
        """Return a cell of the table. It is NaN in a column that only other rows have."""
        if column in ("limited_by", "errors_db"):
            return "; ".join(f"{name}: {entry}" for name, entry in getattr(self, column).items())
        if column in FIXED_COLUMNS:
            return getattr(self, column)
        return {**self.fitted, **self.readings, **self.conditions}.get(column, math.nan)

    @property
    def is_tone(self) -> bool:
        """Whether the input was a single tone."""
        return bool(self.amplitude_v and not self.second_frequency_hz)

    @property
    def is_measured(self) -> bool:
        """Whether the events gave any figure of the input."""
        return not all(math.isnan(getattr(self, column)) for column in DECODED_FIGURES)

    def causes(self, column: str) -> list[str]:
        """Return the parts of the bench that limit a figure; none if it is the chip's own."""
        return self.limited_by[column].split(", ") if column in self.limited_by else []

    def misses(self, column: str) -> bool:
        """Return whether the row misses its limit on this column."""
        return any(text.split(" ")[0] == column for text in self.missed.split("; "))


# These fields of a row are mappings, and each of their keys is a column of the table.
_NAMED_BY_THE_PLAN = ("conditions", "readings", "fitted")
FIXED_COLUMNS = tuple(item.name for item in fields(Row) if item.name not in _NAMED_BY_THE_PLAN)


def columns_of(rows: Sequence[Row]) -> list[str]:
    """Return the names of a table's columns: the fixed ones, then those that its plan adds."""
    added = (name for group in _NAMED_BY_THE_PLAN for row in rows for name in getattr(row, group))
    return list(dict.fromkeys([*FIXED_COLUMNS, *added]))


def count_points(rows: Iterable[Row]) -> int:
    """Return how many points these rows cover. A point has a row for each channel."""
    return len({row.point for row in rows})


def channels_of(rows: Iterable[Row]) -> list[int]:
    """Return the channels that these rows cover, in rising order."""
    return sorted({row.channel for row in rows})


def corrections_of(rows: Iterable[Row]) -> str:
    """Return the corrections of any of these rows, joined by commas; empty if there are none."""
    names = (name for row in rows for name in row.corrected_for.split(", ") if name)
    return ", ".join(dict.fromkeys(names))


def versions_of(column: str, rows: Iterable[Row]) -> dict[str, str]:
    """Return the columns to show for a figure, by their labels ``raw`` and ``corrected``.

    If the two versions cannot differ, there is only the figure's own column, with an empty label.
    """
    if column in DECODED_FIGURES and any(row.corrected_for for row in rows):
        return {"raw": raw_column(column), "corrected": column}
    return {"": column}


@dataclass(frozen=True)
class RunTable:
    """The rows of a finished run, and where they come from.

    `Results` adds showing and saving, and describes the attributes. The modules that it uses for
    that take this class, so that they need not import it in turn.
    """

    folder: Path
    board: str
    started: datetime
    rows: tuple[Row, ...]
    reused: int = 0
    earlier: RunTable | None = None
    bandwidth: float = math.nan

    @property
    def passed(self) -> bool:
        """Whether no limit was missed."""
        return not any(row.missed for row in self.rows)

    @property
    def simulated(self) -> bool:
        """Whether any point comes from a simulated board."""
        return any(row.simulated for row in self.rows)

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns."""
        return columns_of(self.rows)

    def __getitem__(self, column: str) -> NDArray[Any]:
        """Return a column of the table, as an array with a value for each row.

        Args:
            column: A field of `Row` such as ``sinad_db``, a condition, or a reading.
        """
        if column not in self.columns:
            advice = suggestion(str(column), self.columns)
            raise InputError(f"There is no column {column!r}. {advice}")
        return np.array([row[column] for row in self.rows])
