"""Finding the kind of encoder where no profile names it.

`candidates` orders the kinds by what the events alone look like: whether the polarities alternate,
and whether the intervals do. `best_alignment` then keeps the first candidate, unless a later one
follows the known input clearly better.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calibration.fits import known_input
from calibration.fits.alignment import Alignment
from calibration.fits.circuit import FittedCircuit
from calibration.fits.set_up import SHIFT
from calibration.fits.table import fit_table
from calibration.solver.intervals import require_enough
from calibration.solver.parameters import Unknown, simplest_circuit
from firmware_interface.model import Encoder, Events, Floats, Profile, Signs
from firmware_interface.model.encoders import KINDS
from firmware_interface.model.sampler import channel_events, counted_edges
from firmware_interface.support.errors import InputError

_MAX_EVENTS = 20_000  # of each record, that are looked at
_MIN_ALTERNATION = 0.9  # the share of events whose polarity turns, if they are a pin's two edges
_LIKELY_UNLIKENESS = 0.5  # below this `Encoder.unlikeness` a kind is tried first
_MAX_UNLIKENESS = 3.0  # from this on it is not tried at all
# A later candidate wins only if it leaves under this share of what the earlier one leaves.
_WINNING_SHARE = 0.5
_WINNING_SHARE_AT_NOISE = 0.85  # the same for a fit that leaves only noise, and cannot gain more
_GOOD_FIT_SHARE = 0.01  # of the swing; a fit that leaves no more, and only noise, needs no rival
_GOOD_CORRELATION = 0.97  # with the input, at which no other reading of the edges needs trying
_FAIR_CORRELATION = 0.7  # which the rough input of the right kind reaches at any duty


def guess_kind(events: Events) -> str:
    """Return the kind of encoder that one channel's events look like.

    Only a known input can tell for sure.

    Args:
        events: The events, with both edges of the pin if the board gives them.

    Raises:
        InputError: There are too few events.

    Example:
        >>> import calibration, station
        >>> with station.connect("sim://asdm?clock=virtual") as board:
        ...     calibration.guess_kind(board.acquire(0.01).events)
        'asdm'
    """
    return candidates([events])[0].kind


def starting_circuits(nominal: Profile | None, records: Sequence[Events]) -> list[Encoder]:
    """Return the circuits that a fit may begin with: the nominal one, or else each candidate."""
    if nominal is None:
        return candidates(records)
    encoder = simplest_circuit(nominal.encoder)
    return [encoder.suited_to(*_most_varied_record(records, encoder))]


def candidates(records: Sequence[Events]) -> list[Encoder]:
    """Return a circuit of each kind that could have made these records, the likeliest first."""
    records = [events[:_MAX_EVENTS] for events in records if len(events) > 4]
    require_enough(sum(len(events) - 1 for events in records))
    kinds = [
        kind
        for polarity in _likely_polarities(records)
        for kind in _basic_kinds()
        if kind.polarity == polarity
    ]
    circuits: list[Encoder] = []
    for kind in kinds:
        counted = [counted_edges(events, kind.from_interval(1.0)) for events in records]
        lengths = np.concatenate([np.diff(events.ticks) * events.tick for events in counted])
        interval = float(np.median(lengths)) if len(lengths) else 0.0
        if not interval:
            continue
        guess = kind.from_interval(interval)
        times, signs = _most_varied_record(records, guess)
        unlikeness = guess.unlikeness(times, signs)
        if unlikeness < _LIKELY_UNLIKENESS:
            circuits.insert(0, guess.suited_to(times, signs))
        elif unlikeness < _MAX_UNLIKENESS:
            circuits.append(guess.suited_to(times, signs))
    if not circuits:
        raise InputError("The events' times do not advance. Check the channel, and the unit.")
    return circuits


def _basic_kinds() -> list[type[Encoder]]:
    """Return the kinds that can be calibrated, and that do not extend another."""
    return [kind for kind in KINDS.values() if kind.fitted and not kind.extends]


def _likely_polarities(records: Sequence[Events]) -> list[str]:
    """Return the values of `Encoder.polarity` that could suit the events, the likeliest first."""
    lengths = [np.diff(events.ticks) * events.tick for events in records]
    signs = [events.polarity for events in records if events.polarity is not None]
    if not signs:
        # Intervals that take turns are nearer to the last but one than to the last.
        take_turns = _median_change(lengths, 2) < _median_change(lengths, 1)
        return ["alternating", "rising"] if take_turns else ["rising", "alternating"]
    alternation = np.mean(np.concatenate([sign[1:] != sign[:-1] for sign in signs]))
    if alternation > _MIN_ALTERNATION:
        # The pin may carry pulses, whose own width hardly follows the signal.
        while_high = _length_range(lengths, signs, 1)
        while_low = _length_range(lengths, signs, -1)
        are_pulses = while_high < 0.2 * while_low or while_low < 0.02 * while_high
        return ["rising", "alternating"] if are_pulses else ["alternating", "rising"]
    return ["required"] if any((sign < 0).any() for sign in signs) else ["rising"]


def _median_change(lengths: Sequence[Floats], lag: int) -> float:
    """Return how much an interval usually differs from the one ``lag`` places before it."""
    return float(np.median(np.concatenate([abs(run[lag:] - run[:-lag]) for run in lengths])))


def _length_range(lengths: Sequence[Floats], signs: Sequence[Signs], opening_sign: int) -> float:
    """Return how widely the intervals vary that begin with an edge of this sign."""
    chosen = [run[sign[:-1] == opening_sign] for run, sign in zip(lengths, signs, strict=True)]
    low, high = np.quantile(np.concatenate(chosen), [0.1, 0.9])
    return float(high - low)


def _most_varied_record(records: Sequence[Events], encoder: Encoder) -> tuple[Floats, Signs]:
    """Return the times from its first event, and the polarities, of the most varied record."""

    def variation(events: Events) -> float:
        periods = events.ticks[2:] - events.ticks[:-2]
        if not len(periods):
            return -1.0
        low, high = np.quantile(periods, [0.1, 0.9])
        return float(high - low)

    events = max((events[:_MAX_EVENTS] for events in records), key=variation)
    events = channel_events(events, encoder)
    signs = np.ones(len(events), np.int8) if events.polarity is None else events.polarity
    return events.since(int(events.ticks[0]) if len(events) else 0), signs


def best_alignment(encoders: Sequence[Encoder], align: Callable[[Encoder], Alignment]) -> Alignment:
    """Align these circuits in turn, and return the first unless a later one is clearly better.

    If none can be aligned, the first one's `InputError` is raised.
    """
    best, first_error = None, None
    for encoder in encoders:
        reads_edges_alike = best is not None and encoder.polarity == best.encoder.polarity
        if best is not None and abs(best.correlation) > _GOOD_CORRELATION and not reads_edges_alike:
            continue
        try:
            aligned = align(encoder)
            if best is None or _is_clearly_better(aligned, best, reads_edges_alike):
                best = aligned
        except InputError as error:
            first_error = first_error or error
    if best is None:
        assert first_error
        raise first_error
    return best


def _is_clearly_better(challenger: Alignment, best: Alignment, read_edges_alike: bool) -> bool:
    """Tell whether a later candidate follows the input clearly better than the best so far.

    Two kinds that read the edges alike have about the same rough input. Where both follow the
    known input, only a fit tells them apart.
    """
    both_follow = min(challenger.correlation, best.correlation) > _FAIR_CORRELATION
    if not (read_edges_alike and both_follow):
        return 1 - abs(challenger.correlation) < _WINNING_SHARE * (1 - abs(best.correlation))
    fitted = _fit_textbook(best, may_be_late=False)
    is_good = fitted.leftover.total < _GOOD_FIT_SHARE * fitted.problem.swing
    if is_good and fitted.leftover.is_mostly_noise:
        return False
    # Either may be late. If both then fit, as for one tone, the one that needs no delay wins.
    for may_be_late in True, False:
        of_challenger = _fit_textbook(challenger, may_be_late).leftover
        of_best = _fit_textbook(best, may_be_late).leftover
        share = _WINNING_SHARE_AT_NOISE if of_challenger.is_mostly_noise else _WINNING_SHARE
        # A steady carrier shows in the edges and is tried first, unless noise has hidden it.
        is_plausible = of_challenger.is_mostly_noise or not challenger.encoder.clocked
        if is_plausible and of_challenger.total < share * of_best.total:
            return True
        if of_best.total < _WINNING_SHARE_AT_NOISE * of_challenger.total:
            return False
    return False


def _fit_textbook(aligned: Alignment, may_be_late: bool) -> FittedCircuit:
    """Fit the textbook's circuit. With ``may_be_late`` the input is free to move in time."""
    set_up = aligned.set_up
    if may_be_late and not set_up.free_shifts:
        nyquist_period = 1 / (2 * set_up.bandwidth)
        set_up = set_up.with_shift(Unknown(set_up.lag, nyquist_period, nyquist_period))
        set_up = replace(set_up, held=[name for name in set_up.held if name != SHIFT])
    return known_input.fit_textbook(aligned.encoder, set_up, lambda: None)


def profile_for_table(inputs: ArrayLike, rates: ArrayLike, duty: ArrayLike | None) -> Profile:
    """Return the profile to start from for a DC table: the first kind that fits about the best."""
    sizes = np.abs(np.asarray(rates, np.float64))
    interval = 1 / float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 1.0
    trials, first_error = [], None
    for kind in _basic_kinds():
        if kind.senses_change or (duty is not None and not kind.alternates):
            continue
        nominal = Profile((kind.from_interval(interval),))
        try:
            residual = fit_table(inputs, rates, nominal, duty).residuals.error
        except InputError as error:
            first_error = first_error or error
        else:  # the millionth of the rate keeps rounding from choosing among exact fits
            trials.append((float(np.sqrt(np.mean(residual**2))) + 1e-6 / interval, nominal))
    if first_error and not trials:
        raise first_error
    least_rms = min(rms for rms, _ in trials)
    return next(nominal for rms, nominal in trials if _WINNING_SHARE * rms <= least_rms)
