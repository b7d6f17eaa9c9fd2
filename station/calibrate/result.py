"""One channel's result: the new profile, and its table of before and after."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from calibration.result import Residuals, Term
from firmware_interface.model import Profile, as_records
from firmware_interface.model.units import with_unit
from firmware_interface.support import display
from firmware_interface.support.storage import StrPath
from station.calibrate.comparison import Comparison
from station.calibrate.result_base import TEXT_WIDTH, CalibrationBase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADINGS = ("Parameter", "Before", "After", "Uncertainty")
_COLUMN_TYPES = {"name": str, "unit": str, "before": float, "after": float, "uncertainty": float}
_NOMINAL_DIGITS = 6  # of a value that has no uncertainty
_MAX_DIGITS = 9


@dataclass(frozen=True)
class Origin:
    """Where the data came from, for the calibrated profile's record.

    Attributes:
        board: The label of the board's identity. Using the profile on another board then warns.
        simulated: Whether the data were simulated.
        source: The file or folder that holds the measurements.
        names: What that file calls each channel of the events, such as its address.
    """

    board: str = ""
    simulated: bool = False
    source: str = ""
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameter:
    """One key of the profile, before and after.

    Attributes:
        name: The key.
        unit: Its SI unit; empty for a flag.
        before: The nominal value; None if the nominal profile left it out.
        after: The calibrated value.
        uncertainty: One standard deviation; None if the key was not fitted.
        undetermined: Whether the data say too little about it, so that it keeps its nominal value.
    """

    name: str
    unit: str
    before: float | bool | None
    after: float | bool | None
    uncertainty: float | None
    undetermined: bool = False

    @property
    def cells(self) -> tuple[str, str, str, str]:
        """The table's row as text: the name, before, after and the uncertainty.

        The new value has no more digits than its uncertainty supports.
        """
        before = self._text(self.before, _NOMINAL_DIGITS)
        if self.undetermined:
            return self.name, before, before, "not determined"
        if self.uncertainty is None or self.after is None:
            is_unchanged = self.before == self.after and not isinstance(self.after, bool)
            remark = "not fitted" if is_unchanged else ""
            return self.name, before, self._text(self.after, _NOMINAL_DIGITS), remark
        # The power of ten of the uncertainty's second digit.
        last_place = math.floor(math.log10(self.uncertainty)) - 1
        after = round(self.after, -last_place)
        digits = 1
        if after:
            digits = min(math.floor(math.log10(abs(after))) - last_place + 1, _MAX_DIGITS)
        return self.name, before, self._text(after, digits), f"± {self._text(self.uncertainty, 2)}"

    def _text(self, value: float | bool | None, digits: int) -> str:
        if value is None:
            return "-"
        if isinstance(value, bool):
            return str(value).lower()
        return with_unit(value, self.unit, digits)


@dataclass(frozen=True, eq=False)
class Calibration(CalibrationBase):
    """One channel's result. ``str()`` of it is the table of before and after, with the notes.

    Attributes:
        profile: The nominal profile with the channel's new values, their uncertainties, and the
            date, method and board.
        nominal: The profile that the fit started from.
        channel: The number of the channel that was calibrated.
        notes: What the fit did, and what it left alone.
        warnings: Why the values may be wrong. They were also issued as `StationWarning`.
        residuals: What the model leaves unexplained.
        comparison: A reconstruction with either profile, where one can be made.
        terms: What was found beyond the textbook's circuit, with ``text`` and ``worth_db``.
        guessed: Whether there was no nominal profile, so that ``nominal`` is only a first guess.
        undetermined: The keys that the data say too little about.
        expected_snr: The SNR in dB for tones over the whole band and the circuit's whole range;
            None if the routine cannot tell. After a poor stimulus it is far below ``snr_after``.
        status: ``ok``, or ``poor`` for a channel that is far worse than the others of its chip.
        shift: The seconds that ``find_shift`` added to the input's times.

    Example:
        >>> import station
        >>> with station.connect("sim://iaf?clock=virtual&mismatch=0.1") as board:
        ...     run = board.acquire(seconds=0.02)
        >>> result = station.calibrate_from_input(run.events, run.profile, run.reference)
        >>> [parameter.name for parameter in result.parameters]
        ['threshold', 'bias', 'leak', 'refractory']
        >>> result.snr_before < 30 < 80 < result.snr_after
        True
        >>> result.profile.save("board.toml")
    """

    profile: Profile
    nominal: Profile
    channel: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    residuals: Residuals
    comparison: Comparison | None
    terms: tuple[Term, ...] = ()
    guessed: bool = False
    undetermined: tuple[str, ...] = ()
    expected_snr: float | None = None
    status: str = "ok"
    shift: float = 0.0

    @property
    def name(self) -> str:
        """What the chip or its file calls the channel."""
        return self.profile.name_of(self.channel)

    @property
    def channels(self) -> tuple[Calibration]:
        """This result alone, as a `ChipCalibration` has one for each channel."""
        return (self,)

    @property
    def snr_before(self) -> float | None:
        """The SNR in dB with the nominal profile; None if the input is not known."""
        return self.comparison.snr_before if self.comparison else None

    @property
    def snr_after(self) -> float | None:
        """The SNR in dB with the calibrated profile, on data that the fit has not seen."""
        return self.comparison.snr_after if self.comparison else None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Each key of the channel, and the clock's error if there is one."""
        profile, channel = self.profile, self.channel
        before = {} if self.guessed else self._values_in(self.nominal)
        after = self._values_in(profile)
        # The profile may also hold uncertainties from an earlier calibration, which are not shown.
        uncertainties = profile.uncertainties[channel] if profile.uncertainties else {}
        fitted_keys = profile.of_channel(channel).calibration.get("fitted", ())
        fitted = {key: uncertainties[key] for key in fitted_keys}
        if not (after["clock_ppm"] or "clock_ppm" in fitted):
            del after["clock_ppm"]
        units = {name: key.unit for name, key in profile.channels[channel].schema().items()}
        units["clock_ppm"] = "ppm"
        return tuple(
            Parameter(
                key, units[key], before.get(key), value, fitted.get(key), key in self.undetermined
            )
            for key, value in after.items()
        )

    def _values_in(self, profile: Profile) -> dict[str, Any]:
        return {**profile.channels[self.channel].parameters, "clock_ppm": profile.clock_ppm}

    @property
    def title(self) -> str:
        """A line that says what was calibrated, and how."""
        subject = f"{self.profile.channels[self.channel].kind} calibration ({self.method})"
        if len(self.profile.channels) > 1:
            subject += f" of channel {self.name}"
        return self._title_for(subject)

    @property
    def rows(self) -> list[tuple[str, str, str, str]]:
        """The table as text, with its headings."""
        rows = [_HEADINGS, *(parameter.cells for parameter in self.parameters)]
        if self.snr_before is not None:
            before = "-" if self.guessed else f"{self.snr_before:.1f} dB"
            bound = "or more" if self.comparison and self.comparison.limited_by_input else ""
            rows.append(("SNR", before, f"{self.snr_after:.1f} dB", bound))
        return rows

    def __repr__(self) -> str:
        snr = "" if self.snr_after is None else f"SNR {self.snr_after:.1f} dB"
        warnings = display.counted(len(self.warnings), "warning") if self.warnings else ""
        return display.one_line(self, [textwrap.shorten(self.title, TEXT_WIDTH), snr, warnings])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Return the `parameters` as records, with NaN for a value that is missing."""
        table: dict[str, Any] = {
            name: np.array([getattr(row, name) for row in self.parameters], column_type)
            for name, column_type in _COLUMN_TYPES.items()
        }
        return np.array(as_records(table), dtype, copy=copy)

    def _csv_columns(self) -> dict[str, list[Any]]:
        return {name: [getattr(row, name) for row in self.parameters] for name in _COLUMN_TYPES}

    def _write_report(self, path: StrPath) -> None:
        from station.calibrate.report import write_report

        write_report(self, path)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the measured rates against the input, with the curves of before and after.

        It draws on these Matplotlib axes, or on those of a new figure, and returns them.
        """
        from firmware_interface.support import plots
        from station.calibrate.report import draw_rates

        axes = plots.given_or_new(axes)
        draw_rates(axes, self)
        return axes

    def __str__(self) -> str:
        notes = list(self.notes)
        if self.comparison and self.snr_before is not None:
            note = f"The SNR was measured on {self.comparison.subject}."
            if self.comparison.remark:
                note += f" {self.comparison.remark}"
            if self.comparison.limited_by_input:
                note += " The recorded input's noise limits the figure, so the true SNR is higher."
            notes.insert(0, note)
        return self._as_text(notes)
