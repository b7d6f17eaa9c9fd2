"""Where to start with no profile: the kind that events look like, and the one that fits."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from calibration.fits.alignment import Placed
from calibration.fits.table import fit_table
from calibration.solver.intervals import require_enough
from firmware_interface.model import Encoder, Events, Floats, Profile, Signs
from firmware_interface.model.encoders import KINDS
from firmware_interface.model.sampler import counting
from firmware_interface.support.errors import InputError

_LOOKED_AT = 20_000  # events
_CLEARLY_BETTER = 0.5  # times the residual, for a kind that the events look less like
_GOOD = 0.97  # a correlation with the input at which no other kind needs trying
_DENSITY = 4  # events a Nyquist period, where nothing gives a bandwidth


def guess_kind(events: Events) -> str:
    """The kind of encoder that one channel's events look like.

    Args:
        events: With both edges of the pin, if the board gives them.

    Returns:
        The kind's name. Only a known input can tell for sure.

    Raises:
        InputError: There are too few events.

    Example:
        >>> import calibration, station
        >>> with station.connect("sim://asdm?clock=virtual") as board:
        ...     calibration.guess_kind(board.acquire(0.01).events)
        'asdm'
    """
    return candidates([events])[0].kind


def candidates(records: Sequence[Events]) -> list[Encoder]:
    """A circuit of each kind that could have made these records, the likeliest first."""
    records = [events[:_LOOKED_AT] for events in records if len(events) > 4]
    require_enough(sum(len(events) - 1 for events in records))
    lengths = [np.diff(events.ticks) * events.tick for events in records]
    signs = [events.polarity for events in records if events.polarity is not None]
    turns = np.mean(np.concatenate([each[1:] != each[:-1] for each in signs] or [[0]]))
    # Intervals that take turns are nearer to the last but one than to the last.
    one, two = (np.median(np.concatenate([abs(x[n:] - x[:-n]) for x in lengths])) for n in (1, 2))
    if turns > 0.9:
        # A pulse's own width hardly follows the signal.
        spreads = [_spread(lengths, signs, sign) for sign in (1, -1)]
        pulses = spreads[0] < 0.2 * spreads[1] or spreads[1] < 0.02 * spreads[0]
        order = ["rising", "alternating"] if pulses else ["alternating", "rising"]
    elif signs and any((each < 0).any() for each in signs):
        order = ["required"]
    else:
        order = ["alternating", "rising"] if two < one and not signs else ["rising", "alternating"]
        order = order[:1] if signs else order
    kinds = [kind for kind in KINDS.values() if kind.fitted and not kind.extends]
    found = []
    for kind in (kind for polarity in order for kind in kinds if kind.polarity == polarity):
        counted = [counting(events, kind.from_interval(1.0)) for events in records]
        steps = np.concatenate([np.diff(events.ticks) * events.tick for events in counted])
        if len(steps) and (interval := float(np.median(steps))):
            found.append(kind.from_interval(interval))
    if not found:
        raise InputError("The events' times do not advance. Check the channel, and the unit.")
    return found


def likeliest(encoders: Sequence[Encoder], placed: Callable[[Encoder], Placed]) -> Placed:
    """Return the first of these readings of the events, unless a later one is clearly better."""
    best, failure = None, None
    for encoder in encoders:
        try:
            found = placed(encoder)
        except InputError as error:
            failure = failure or error
            continue
        if best is None or 1 - abs(found.agreement) < _CLEARLY_BETTER * (1 - abs(best.agreement)):
            best = found
        if abs(best.agreement) > _GOOD:
            break
    if best is None:
        assert failure
        raise failure
    return best


def own_bandwidth(lengths: Floats) -> float:
    """Return the bandwidth, in Hz, that suits a board whose intervals have these lengths."""
    return float(f"{1 / (2 * _DENSITY * float(np.mean(lengths))):.2g}")


def kind_of_table(inputs: ArrayLike, rates: ArrayLike, duty: ArrayLike | None) -> Profile:
    """The profile to start from for a DC table: the first kind whose curve is about the best."""
    counts = np.abs(np.asarray(rates, np.float64))
    interval = 1 / float(np.median(counts[counts > 0])) if (counts > 0).any() else 1.0
    found, failure = [], None
    for kind in KINDS.values():
        if kind.fitted and not kind.extends and (duty is None or kind.alternates):
            nominal = Profile((kind.from_interval(interval),))
            try:
                error = fit_table(inputs, rates, nominal, duty).residuals.error
                found.append((float(np.sqrt(np.mean(error**2))) + 1e-6 / interval, nominal))
            except InputError as refusal:
                failure = failure or refusal
    if failure and not found:
        raise failure
    least = min(size for size, _ in found)
    return next(nominal for size, nominal in found if _CLEARLY_BETTER * size <= least)


def _spread(lengths: Sequence[Floats], signs: Sequence[Signs], sign: int) -> float:
    own = np.concatenate([x[s[:-1] == sign] for x, s in zip(lengths, signs, strict=True)])
    return float(np.subtract(*np.quantile(own, [0.9, 0.1])))
