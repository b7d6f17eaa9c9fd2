"""The figures of a datasheet: each one's name, unit and method, and how its value is written."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal

from firmware_interface.model import format_si

AT_LEAST = "≥"
AT_MOST = "≤"
RAW = "raw"
CORRECTED = "corrected"
VERSIONS = (RAW, CORRECTED)


@dataclass(frozen=True)
class Entry:
    """The description of one figure, which is one line of the datasheet's table.

    Attributes:
        key: The figure's name in figures.json.
        name: Its name on the page.
        method: How it is measured; empty if a neighbouring entry's method covers it.
        decimals: How many decimals a value in decibels or bits is written with.
    """

    key: str
    name: str
    unit: str
    method: str = ""
    decimals: int = 1

    def text(self, value: float, digits: int = 3, bound: str = "") -> str:
        """Return a value with its unit, after the sign ``bound`` if one is given.

        ``digits`` counts the significant digits of a value that is not in decibels or bits.
        """
        if bound:
            if self.unit in ("dB", "bit"):  # rounding must not make a bound claim more
                outward = math.floor if bound == AT_LEAST else math.ceil
                value = outward(value * 10**self.decimals) / 10**self.decimals
            return f"{bound} {self.text(value, digits)}"
        if self.unit in ("dB", "bit"):
            return f"{value:z.{self.decimals}f} {self.unit}"
        if self.unit in ("%", "ppm") or self.unit.startswith("/"):
            rounded = Decimal(f"{value:.{digits}g}")  # a Decimal can be written with no exponent
            return f"{rounded:f} {self.unit}"
        return format_si(value, self.unit, digits)


@dataclass(frozen=True)
class Rating:
    """A figure's value, with all that a reader must know before quoting it.

    Attributes:
        value: NaN if the figure was not measured, and ``notes`` then says why.
        conditions: The input with which it was measured, in words. Two ratings can be compared
            only if these are equal.
        bound: `AT_LEAST` or `AT_MOST` if the chip's own figure is only known to lie beyond the
            value; otherwise empty.
        causes: The parts of the bench that limit it, as `station.plans.floors` names them.
        notes: Anything else that qualifies it, in sentences.
        detail: A few words for small print, such as where on the sweep the value lies.
        error: Its standard error, in its own unit; NaN if that is not known.
    """

    value: float
    conditions: str = ""
    bound: str = ""
    causes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    detail: str = ""
    error: float = math.nan

    @classmethod
    def missing(cls, reason: str) -> "Rating":
        """Return the rating of a figure that was not measured."""
        return cls(math.nan, notes=(reason,))

    @property
    def is_measured(self) -> bool:
        return math.isfinite(self.value)

    def with_note(self, note: str) -> "Rating":
        return replace(self, notes=(*self.notes, note))

    def scaled(self, factor: float) -> "Rating":
        """Return the rating with its value and its error multiplied, as for another unit."""
        return replace(self, value=factor * self.value, error=factor * self.error)


Ratings = dict[str, Rating]  # by the key of each figure's entry

ENTRIES = (
    Entry(
        "peak_sinad_db",
        "Peak SINAD",
        "dB",
        "The highest ratio of the tone to all else in the band, over a sweep of its amplitude. The "
        "tone and its harmonics are fitted by least squares with the frequency free, as in IEEE "
        "1241 and 1057. The offset counts as neither signal nor noise.",
    ),
    Entry("enob", "ENOB at peak SINAD", "bit", "(Peak SINAD - 1.76 dB) / 6.02 dB.", decimals=2),
    Entry("peak_snr_db", "Peak SNR", "dB", "As peak SINAD, but harmonics 2 to 10 do not count."),
    Entry(
        "dynamic_range_db",
        "Dynamic range",
        "dB",
        "From the amplitude at which SINAD is 0 dB up to the one at which it has fallen 3 dB below "
        "its peak, or to full scale. Below the smallest tone, the SNR is continued dB for dB.",
    ),
    Entry("sinad_db", "SINAD at full scale", "dB"),
    Entry(
        "thd_db",
        "THD at full scale",
        "dB",
        "The power of harmonics 2 to 10, as far as they lie in the band, over the tone's power.",
    ),
    Entry(
        "sfdr_db",
        "SFDR at full scale",
        "dB",
        "The tone against the strongest other line in the band, be it a harmonic or not.",
    ),
    Entry(
        "imd2_db",
        "IMD2",
        "dB",
        "Two equal tones are put out together. The stronger of the products at f2 - f1 and f2 + f1 "
        "is given against one tone.",
    ),
    Entry("imd3_db", "IMD3", "dB", "As IMD2, for the products at 2 f1 - f2 and 2 f2 - f1."),
    Entry(
        "noise_v",
        "Input noise, rms",
        "V",
        "The rms of the decoded signal in the band at a constant input, without its mean, divided "
        "by the gain for a small tone. If rounding to the timer's tick would give more noise than "
        "was measured, that larger value is given.",
    ),
    Entry(
        "noise_density_v_per_root_hz",
        "Input noise density",
        "V/√Hz",
        "The input noise divided by the square root of the bandwidth. The plot shows how it is "
        "spread over frequency.",
    ),
    Entry(
        "inl_v",
        "INL",
        "V",
        "The largest distance of the mean output at a constant input from the least-squares line "
        "through all levels, referred to the input. IEEE 1241 calls this independently based.",
    ),
    Entry("inl_percent", "INL, of the span", "%"),
    Entry(
        "flatness_db",
        "Gain flatness",
        "dB",
        "The highest gain less the lowest, over a sweep of the frequency. The gain is the decoded "
        "amplitude against the generator's setting.",
        decimals=3,
    ),
    Entry("lower_corner_hz", "Lower -3 dB frequency", "Hz"),
    Entry(
        "upper_corner_hz",
        "Upper -3 dB frequency",
        "Hz",
        "The frequency at which the gain is 3 dB below its highest. A corner outside the decoded "
        "band cannot be seen.",
    ),
    Entry(
        "event_rate_hz",
        "Event rate",
        "Hz",
        "The events a second of one channel at a constant input. Both edges count if both are "
        "events.",
    ),
    Entry(
        "jitter_s",
        "Period jitter, rms",
        "s",
        "The standard deviation of the period at a constant input. Where edges alternate, a period "
        "runs from one rising edge to the next. The timer's own jitter cannot be told from it.",
    ),
    Entry(
        "allan_deviation_ppm",
        "Allan deviation",
        "ppm",
        "The overlapping Allan deviation of the event rate at a constant input, as in IEEE 1139. "
        "It is measured against the timer's clock, so it includes that clock's wander.",
    ),
    Entry(
        "power_w",
        "Power",
        "W",
        "The sum of each supply's voltage times its current. It covers the whole chip, and "
        "anything else on those supplies.",
    ),
    Entry("idle_power_w", "Power at a constant input", "W"),
    Entry(
        "energy_per_event_j",
        "Energy per event",
        "J",
        "The power divided by the event rate of all channels together.",
    ),
    Entry(
        "walden_fom_j",
        "Walden FoM",
        "J/step",
        "P / (2^ENOB × 2 × bandwidth). P is the power at peak SINAD, shared equally among the "
        "channels that fire. The power that decoding and correcting take is not counted.",
    ),
    Entry(
        "schreier_fom_db",
        "Schreier FoM, from SINAD",
        "dB",
        "Peak SINAD, or the dynamic range, plus 10 log(bandwidth / P).",
    ),
    Entry("schreier_fom_dr_db", "Schreier FoM, from dynamic range", "dB"),
)
