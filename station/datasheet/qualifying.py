"""What all ratings share: rating one cell of a run's table, and the words that qualify a value."""

import math
from collections.abc import Iterable

from firmware_interface.model import format_si
from station.datasheet.catalogue import Rating, Ratings
from station.plans import floors
from station.plans.curves import SweepCurve
from station.plans.rows import Row, without_raw

# If a smaller share of a point's time is valid, a figure says more about the decoder than about
# the chip, and is not given.
MIN_VALID_SHARE = 0.5
_FULLY_VALID_SHARE = 0.999  # with a smaller share, the figure gets a note
# A few dozen points scatter over this many standard errors by chance. A flatness or an INL below
# that cannot be told from noise.
CHANCE_ERRORS = 5.0
# The generator is named as a cause if it could give this share of a flatness or an INL.
GENERATOR_SHARE = 0.1


def rate_cell(row: Row, column: str, better: str) -> Rating:
    """Return the rating of one figure at one point.

    Args:
        better: `AT_LEAST` if a higher value is better, and else `AT_MOST`. It becomes the rating's
            bound if the bench adds noise to the figure.
    """
    if math.isnan(row[column]):
        return Rating.missing(_why_missing(row, column))
    # The jitter comes from the events themselves, so it needs no valid reconstruction.
    if row.valid_share < MIN_VALID_SHARE and column != "jitter_s":
        return Rating.missing(
            f"At {input_of(row)} the circuit is mostly overloaded or fires too seldom, so its "
            "events do not determine the signal. Narrow the range of the input, or the bandwidth."
        )
    causes = tuple(row.causes(column))
    return Rating(
        row[column],
        conditions=input_of(row),
        bound=better if adds_noise(causes) else "",
        causes=causes,
        notes=decoder_notes([row]),
        error=row.errors_db.get(column, math.nan),
    )


def all_missing(reason: str, *keys: str) -> Ratings:
    """Return ratings that give these figures as not measured, for one reason."""
    return dict.fromkeys(keys, Rating.missing(reason))


def adds_noise(causes: Iterable[str]) -> bool:
    """Return whether one of these causes can only worsen a figure, which makes that a bound.

    A generator's distortion is not such a cause, since it may also cancel the chip's.
    """
    return any(cause in (floors.TIMER, floors.NOISE) for cause in causes)


def input_of(row: Row) -> str:
    """Return a row's input in words."""
    if not row.amplitude_v:
        return f"{format_si(row.offset_v, 'V')} DC"
    peak, frequency = format_si(row.amplitude_v, "V"), format_si(row.frequency_hz, "Hz")
    if row.second_frequency_hz:
        return f"{peak} peak each at {frequency} and {format_si(row.second_frequency_hz, 'Hz')}"
    return f"{peak} peak at {frequency}"


def swept_volts(curve: SweepCurve) -> str:
    """Return the range of a swept voltage in words, such as ``5 mV to 500 mV``."""
    swept = [row[curve.along] for row in curve.rows]
    return f"{format_si(min(swept), 'V')} to {format_si(max(swept), 'V')}"


def decoder_notes(rows: Iterable[Row]) -> tuple[str, ...]:
    """Return a note if the decoder had to guess at these points, and one if it mended events."""
    rows = list(rows)
    notes = []
    if any(row.valid_share < _FULLY_VALID_SHARE for row in rows):
        notes.append(
            "For a part of the time the circuit is overloaded or fires too seldom, so the figure "
            "rests in part on the decoder's guess."
        )
    if any(row.glitches for row in rows):
        notes.append(
            "Events were missed or added, and the decoder mended what it could. So the figure may "
            "be better than the chip."
        )
    return tuple(notes)


def _why_missing(row: Row, column: str) -> str:
    if row.note:
        return row.note.replace("Not measured: ", "")
    if math.isnan(row[without_raw(column)]):
        return "None of its lines lies in the band."
    # Only the raw version is missing, as in a run that the first release stored.
    return "The run has no raw figures. Give its plan to 'station run' again."
