"""Where to start with no profile: the kind that events look like, and the one that fits."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calibration.fits import known
from calibration.fits.alignment import Placed
from calibration.fits.table import fit_table
from calibration.solver.intervals import require_enough
from calibration.solver.parameters import Unknown, simplest
from firmware_interface.model import Encoder, Events, Floats, Profile, Signs
from firmware_interface.model.encoders import KINDS
from firmware_interface.model.sampler import channel_events, counting
from firmware_interface.support.errors import InputError

_LOOKED_AT = 20_000  # events
_CLEARLY_BETTER = 0.5  # times the residual, for a kind that the events look less like
_BETTER_AT_THE_NOISE = 0.85  # the same for a fit that leaves only noise, and so cannot gain more
_SETTLED = 0.01  # of the swing: a fit that leaves no more, and only noise, needs no rival
_GOOD = 0.97  # a correlation with the input at which no other kind needs trying
_CLOSE = 0.7  # a correlation that the rough reading of the right kind reaches at any duty
# Of `Encoder.unlikeness`: below the first a kind is tried first, and from the second not at all.
_MARKED, _UNLIKE = 0.5, 3.0
_DENSITY = 4  # events a Nyquist period, where nothing gives a bandwidth
_LEAST_DENSITY = 1.5  # the same for a band that the input widens
_OVER_A_TURN = 1.3  # times a delta modulator's longest silences, for the same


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
    found: list[Encoder] = []
    for kind in (kind for polarity in order for kind in kinds if kind.polarity == polarity):
        counted = [counting(events, kind.from_interval(1.0)) for events in records]
        steps = np.concatenate([np.diff(events.ticks) * events.tick for events in counted])
        if len(steps) and (interval := float(np.median(steps))):
            guess = kind.from_interval(interval)
            train = _busiest(records, guess)
            if (unlikeness := guess.unlikeness(*train)) < _UNLIKE:
                found.insert(0 if unlikeness < _MARKED else len(found), guess.suited_to(*train))
    if not found:
        raise InputError("The events' times do not advance. Check the channel, and the unit.")
    return found


def starts(nominal: Profile | None, records: Sequence[Events]) -> list[Encoder]:
    """Return the circuits that a fit may begin with: the nominal one, or else each candidate."""
    if nominal is None:
        return candidates(records)
    encoder = simplest(nominal.encoder)
    return [encoder.suited_to(*_busiest(records, encoder))]


def _busiest(records: Sequence[Events], encoder: Encoder) -> tuple[Floats, Signs]:
    """Return the times and the polarities of the record whose intervals vary most."""

    def variation(events: Events) -> float:
        periods = events.ticks[2:] - events.ticks[:-2]
        return float(np.subtract(*np.quantile(periods, [0.9, 0.1]))) if len(periods) else -1.0

    events = max((events[:_LOOKED_AT] for events in records), key=variation)
    events = channel_events(events, encoder)
    signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
    return events.since(int(events.ticks[:1].sum())), signs


def likeliest(encoders: Sequence[Encoder], placed: Callable[[Encoder], Placed]) -> Placed:
    """Return the first of these readings of the events, unless a later one is clearly better."""
    best, failure = None, None
    for encoder in encoders:
        is_a_rival = best is not None and encoder.polarity == best.encoder.polarity
        if best is not None and abs(best.agreement) > _GOOD and not is_a_rival:
            continue
        try:
            found = placed(encoder)
            if best is None or _is_better(found, best, is_a_rival):
                best = found
        except InputError as error:
            failure = failure or error
    if best is None:
        assert failure
        raise failure
    return best


def _is_better(one: Placed, other: Placed, are_rivals: bool) -> bool:
    """Tell whether a reading follows the input clearly better.

    Rivals read the same edges in the same way, so where both follow, only a fit tells them apart.
    """
    if not (are_rivals and min(one.agreement, other.agreement) > _CLOSE):
        return 1 - abs(one.agreement) < _CLEARLY_BETTER * (1 - abs(other.agreement))
    first = _textbook(other, may_be_late=False)
    if first.misfit.is_mostly_noise and first.misfit.error < _SETTLED * first.problem.swing:
        return False
    # Either may be late. If both then fit, as for one tone, the one that needs no delay wins.
    for may_be_late in True, False:
        own, others = (_textbook(each, may_be_late).misfit for each in (one, other))
        margin = _BETTER_AT_THE_NOISE if own.is_mostly_noise else _CLEARLY_BETTER
        # A steady carrier shows in the edges and is tried first, unless noise has hidden it.
        is_plausible = own.is_mostly_noise or not one.encoder.clocked
        if is_plausible and own.error < margin * others.error:
            return True
        if others.error < _BETTER_AT_THE_NOISE * own.error:
            break
    return False


def _textbook(reading: Placed, may_be_late: bool) -> known.FittedCircuit:
    """Return the fit of the textbook's circuit."""
    set_up = reading.set_up
    if may_be_late and not set_up.shifts:
        period = 1 / (2 * set_up.band)
        set_up = replace(
            set_up,
            measurements=[replace(each, shift="shift") for each in set_up.measurements],
            unknowns={**set_up.unknowns, "shift": Unknown(set_up.lag, period, period)},
            held=[name for name in set_up.held if name != "shift"],
        )
    return known.textbook_fit(reading.encoder, set_up, lambda: None)


def own_bandwidth(lengths: Floats, encoder: Encoder) -> float:
    """Return the bandwidth, in Hz, that suits a board whose intervals have these lengths."""
    period = _DENSITY * float(np.mean(lengths))
    if encoder.senses_change:  # it falls silent at each turn of the input
        period = _OVER_A_TURN * float(np.quantile(lengths, 0.995))
    return float(f"{1 / (2 * period):.2g}")


def widest_bandwidth(lengths: Floats, encoder: Encoder) -> float:
    """Return the widest band, in Hz, that a board with such intervals can still follow."""
    between_samples = float(np.mean(lengths)) * (2 if encoder.clocked else 1)
    widest = 1 / (2 * _LEAST_DENSITY * between_samples)
    return min(widest, 2 * own_bandwidth(lengths, encoder)) if encoder.senses_change else widest


def kind_of_table(inputs: ArrayLike, rates: ArrayLike, duty: ArrayLike | None) -> Profile:
    """The profile to start from for a DC table: the first kind whose curve is about the best."""
    counts = np.abs(np.asarray(rates, np.float64))
    interval = 1 / float(np.median(counts[counts > 0])) if (counts > 0).any() else 1.0
    found, failure = [], None
    for kind in KINDS.values():
        is_shown = not kind.senses_change and (kind.alternates if duty is not None else True)
        if kind.fitted and not kind.extends and is_shown:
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
