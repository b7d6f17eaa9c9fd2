"""Naming what is wrong with one of a chip's channels.

Whether a channel gets values is decided by its fit. The events only supply the word for why not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.solver.intervals import MIN_INTERVALS
from firmware_interface.model import Events, Floats, format_si
from firmware_interface.support.display import counted

_JITTER_SHARE = 0.02  # of the usual period, by which jitter alone may spread the periods
_END_WIDTH = 0.02  # of the periods' range, within which a period is at one end of it
# The share of the time at one end, above which a circuit is saturated. A sine spends 9 % of its
# time there, and a richer input less.
_MAX_SHARE_AT_END = 0.15
_SILENCE_RATIO = 8.0  # a pause that is so many times as long as the others is a silence
_MAX_SILENT_SHARE = 0.1  # of the time
_QUANTILES = (0.02, 0.5, 0.98)  # of the periods: the shortest, the usual and the longest


@dataclass(frozen=True)
class FailedChannel:
    """A channel that got no values. It stands among the results in place of a `Calibration`.

    Attributes:
        channel: Its number in the profile.
        name: What the chip or its file calls it.
        status: ``dead``, ``stuck``, ``saturated`` or ``unfit``.
        reason: What was seen, and what to check.
        parameters: Always empty.
        snr_after: Always None.
    """

    channel: int
    name: str
    status: str
    reason: str
    parameters: tuple[()] = ()
    snr_after: None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """A single warning, with the status and the reason."""
        return (f"It is {self.status}, and gets no values. {self.reason}",)


def diagnose(records: Sequence[Events], refusal: str) -> tuple[str, str]:
    """Return the status and the reason of a channel whose fit was refused with these words."""
    periods = _periods(records)
    if len(periods) < MIN_INTERVALS:
        sent = counted(sum(map(len, records)), "event")
        return "dead", f"It sent {sent}. Check its supply and its bias."
    low, usual, high = np.quantile(periods, _QUANTILES)
    if high - low <= max(_JITTER_SHARE * usual, 2 * records[0].tick):
        rate = format_si(2 / usual, "Hz", 3) if usual else "one instant"
        return "stuck", f"It fires at {rate} whatever the input. Check its input's connection."
    if reason := saturation(records):
        return "saturated", reason
    return "unfit", refusal


def saturation(records: Sequence[Events]) -> str | None:
    """Return a sentence on how the circuit was saturated for much of the time, or else None."""
    periods = _periods(records)
    low, usual, high = np.quantile(periods, _QUANTILES)
    near = max(_END_WIDTH * (high - low), records[0].tick)
    # Random intervals crowd at the short end too, but each is unlike the next.
    steady = np.abs(np.diff(periods, prepend=np.inf)) <= near
    for symptom, marked, max_share in (
        (
            "It stays at its highest rate",
            steady & (np.abs(periods - low) <= near),
            _MAX_SHARE_AT_END,
        ),
        (
            "It stays at its lowest rate",
            steady & (np.abs(periods - high) <= near),
            _MAX_SHARE_AT_END,
        ),
        ("It falls silent", periods > _SILENCE_RATIO * usual, _MAX_SILENT_SHARE),
    ):
        if (share := periods[marked].sum() / periods.sum()) > max_share:
            advice = "Use a smaller input, or check its bias."
            return f"{symptom} for {100 * share:.0f} % of the time. {advice}"
    return None


def early_end(events: Events, chip_end: float) -> str | None:
    """Return a warning if a channel stopped for good well before the time ``chip_end``."""
    first, last = events.times[[0, -1]].tolist()
    silent = chip_end - last
    if silent > max(
        _MAX_SILENT_SHARE * (chip_end - first), _SILENCE_RATIO * np.diff(events.times).max()
    ):
        return f"It stopped firing at {last:.6g} s, while the others went on. Check its circuit."
    return None


def _periods(records: Sequence[Events]) -> Floats:
    """Return the seconds from each event to the next but one, which suits a pin's two edges too."""
    periods = []
    for events in records:
        unbroken = ~(events.gap_before[1:-1] | events.gap_before[2:])
        periods.append((events.ticks[2:] - events.ticks[:-2])[unbroken] * events.tick)
    return np.concatenate(periods)
