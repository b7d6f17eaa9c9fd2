"""Naming what is wrong with one of a chip's channels.

Whether a channel gets values is decided by its fit. The events only supply the word for why not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.solver.intervals import MIN_INTERVALS
from firmware_interface.model import Events, Floats, format_si
from firmware_interface.support.display import counted

# Under the chip's median SNR. Mismatch alone moves a channel's by a few dB.
POORER_DB = 15.0

_STEADY = 0.02  # of the usual interval: a spread that jitter alone may cause
# A sine spends 9 % of its time within 2 % of one end of its range, and a richer input less.
_AT_THE_END, _PINNED = 0.02, 0.15
_SILENCE, _SILENT = 8.0, 0.1  # times the usual interval; the share of the time in such pauses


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
        """The one warning about it."""
        return (f"It is {self.status}, and gets no values. {self.reason}",)


def diagnosis(records: Sequence[Events], refusal: str) -> tuple[str, str]:
    """Return the status and the reason of a channel whose fit was refused with these words."""
    periods = _periods(records)
    if len(periods) < MIN_INTERVALS:
        sent = counted(sum(map(len, records)), "event")
        return "dead", f"It sent {sent}. Check its supply and its bias."
    low, usual, high = np.quantile(periods, [0.02, 0.5, 0.98])
    if high - low <= max(_STEADY * usual, 2 * records[0].tick):
        rate = format_si(2 / usual, "Hz", 3) if usual else "one instant"
        return "stuck", f"It fires at {rate} whatever the input. Check its input's connection."
    if reason := saturation(records):
        return "saturated", reason
    return "unfit", refusal


def saturation(records: Sequence[Events]) -> str | None:
    """Return how the events show a circuit at its limit for much of the time, if they do."""
    periods = _periods(records)
    low, usual, high = np.quantile(periods, [0.02, 0.5, 0.98])
    near = max(_AT_THE_END * (high - low), records[0].tick)
    # Random intervals crowd at the short end too, but each is unlike the next.
    steady = np.abs(np.diff(periods, prepend=np.inf)) <= near
    for doing, marked, least in (
        ("It stays at its highest rate", steady & (np.abs(periods - low) <= near), _PINNED),
        ("It stays at its lowest rate", steady & (np.abs(periods - high) <= near), _PINNED),
        ("It falls silent", periods > _SILENCE * usual, _SILENT),
    ):
        if (share := periods[marked].sum() / periods.sum()) > least:
            advice = "Use a smaller input, or check its bias."
            return f"{doing} for {100 * share:.0f} % of the time. {advice}"
    return None


def early_end(events: Events, chip_ends: float) -> str | None:
    """Return how a channel stopped for good while the others went on until ``chip_ends``."""
    first, last = events.times[[0, -1]].tolist()
    silent = chip_ends - last
    if silent > max(_SILENT * (chip_ends - first), _SILENCE * np.diff(events.times).max()):
        return f"It stopped firing at {last:.6g} s, while the others went on. Check its circuit."
    return None


def _periods(records: Sequence[Events]) -> Floats:
    """Return the seconds from each event to the next but one, which suits a pin's two edges too."""
    periods = []
    for events in records:
        unbroken = ~(events.gap_before[1:-1] | events.gap_before[2:])
        periods.append((events.ticks[2:] - events.ticks[:-2])[unbroken] * events.tick)
    return np.concatenate(periods)
