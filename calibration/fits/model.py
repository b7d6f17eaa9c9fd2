"""From the textbook's fit to the circuit's own model, and that model in words."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from calibration.result import Fit, Residuals, Term
from calibration.solver import inference
from calibration.solver.equations import Measurement
from calibration.solver.in_band import InBand, SampleErrors
from calibration.solver.parameters import as_kind, listed
from calibration.solver.robust import Solved
from calibration.solver.terms import Model, Search
from firmware_interface.model import Encoder, Floats, format_si
from firmware_interface.model.encoders import KINDS, terms
from firmware_interface.support.errors import InputError, suggestion

MODELS = ("auto", "plain")
_MOST_INTERVALS = 9000  # that the search for terms takes
_LEAST_PERIODS = 60
_LEAST_WORTH = 0.5  # dB, of all terms together
_ANOTHER_KIND = 1.3  # dB; samples that span more intervals gain nearly that on jitter alone
_VAGUE_LEAK = 0.003  # an interval
_OUTLIER = 8.0  # times the usual error
_SUSPECT_DB, _EXCESS_DB = 0.7, 4.0  # in the band, over what the noise explains
_NEGLIGIBLE = 1e-5  # of the swing
_REMEMBERED = 30  # intervals, within which noise too may be alike
_STARTS = (2.0, 0.7)  # times the usual interval, for a key that the simpler kind lacks


def require_model(model: str) -> None:
    if model not in (*MODELS, "sign"):  # the last is a quick look: no term but a negative gain
        raise InputError(f"The model {model!r} is unknown. {suggestion(str(model), MODELS)}")


@threadpool_limits.wrap(limits=1)  # type: ignore[untyped-decorator]  # too small for threads
def refined(
    fit: Fit,
    solution: Solved,
    wanted: Encoder,
    model: str,
    band: float,
    origin: float,
    report_step: Callable[[], None],
    barred: Sequence[str] = (),
) -> Fit:
    """``fit``, or the fit with the terms that the data support.

    Args:
        fit: The textbook's, which ``solution`` gave.
        wanted: The nominal circuit. If its kind extends the textbook's, that kind is fitted.
        origin: The intervals' zero, in seconds from switching on.
        barred: Terms that these measurements cannot show.
    """
    equations, values = solution.equations, solution.values
    problem = InBand(fit.encoder, _some(equations.measurements), origin, band)
    low, high = problem.extremes(values) if problem.used.any() else (0.0, 0.0)
    fit = replace(fit, input_range=(low, high) if low < high else None)
    if problem.low_pass.shape[0] < _LEAST_PERIODS or not solution.follows or model == "sign":
        return fit
    set_up = {key: equations.scales(values)[key] for key in values if key not in fit.encoder.fitted}
    # Behind a filter the textbook's fit can end with no threshold at all, and only a delay.
    volts = max(equations.threshold(values) / equations.typical, abs(fit.encoder.full_scale) / 2)
    search = Search(problem, set_up, volts, (high - low) / 2, barred, report_step)
    _leave_out_glitches(problem, fit.encoder, values, 0.3 * volts)
    if problem.low_pass.shape[0] < _LEAST_PERIODS:
        return fit
    held = solution.held if fit.warnings else ()  # a poor fit may have given up on them in vain
    given = search.loss_at(fit.encoder, values)
    plain = best = search.fit(fit.encoder, values, [*solution.uncertainty, *held])
    # The slow trials are spared where noise explains all that is left.
    lacking = model == "auto" and (
        _excess(search, plain)[0] > _SUSPECT_DB or bool(search.favoured(plain))
    )
    search.barred = barred = barred if lacking else [*barred, terms.POLE]
    for kind in KINDS.values():
        if kind.extends == fit.encoder.kind and (lacking or isinstance(wanted, kind)):
            other = _extended(search, plain, kind, wanted)
            gain = best.cost - other.loss
            if isinstance(wanted, kind) or gain > max(3 * search.price, _ANOTHER_KIND):
                best = other
    # Terms can mimic such a kind, so they have to be clearly better, and are not tried in vain.
    if (
        model == "auto"
        and not wanted.extends
        and (best is plain or _excess(search, best)[0] > _EXCESS_DB / 2)
    ):
        if fit.encoder.edge_delays and min(plain.values[k] for k in fit.encoder.edge_delays) > 0:
            search.barred = [*barred, terms.LATENCY]  # its own delays do that
        with_terms = search.best(plain)
        best = with_terms if best is plain or with_terms.cost < best.cost - 2 else best
    if not wanted.extends and best.loss > given - _LEAST_WORTH:
        best = plain
    if wanted.extends or (model == "auto" and best.loss < given - search.price / 2):
        found = tuple(_described(search, best, plain, low, high))
        _leave_out_glitches(problem, best.encoder, best.values, 0.0)
        settled = search.fit(best.encoder, best.values, best.free)
        fit = _fit_of(fit, search, settled, found, origin)
        best = settled
    else:
        best = plain
    excess, volts = _excess(search, best)
    if excess > _EXCESS_DB and volts > _NEGLIGIBLE * search.swing and not fit.warnings:
        advice = "Try --model auto." if model == "plain" else "The profile is the best that it has."
        warning = (
            f"The model leaves {format_si(volts, 'V', 2)} rms within the band, {excess:.0f} dB "
            "more than the noise of the events and the input explains. The circuit does something "
            f"that the model lacks. {advice}"
        )
        fit = replace(fit, warnings=(warning,))
    return fit


def present_values(
    encoder: Encoder, measurements: Sequence[Measurement], set_up: dict[str, float], band: float
) -> tuple[float, float]:
    """The threshold and the leak at the intervals' zero, with all other keys as they are.

    The threshold's drift meanwhile is fitted too, or some of it would pass for a leak. Between
    alternating edges it cancels within the band.
    """
    since = -min(float(each.intervals.start[0]) for each in measurements)
    problem = InBand(encoder, _some(measurements), since, band)
    volts = encoder.thresholds[0] / float(np.median(problem.length))
    search = Search(problem, {}, volts, volts, (), lambda: None)
    _leave_out_glitches(problem, encoder, set_up, 0.3 * volts)
    drift = [] if encoder.alternates else ["drift"]
    model = search.fit(encoder, set_up, ["threshold", "leak", *drift])
    noise = float(np.sqrt(np.sum(model.error**2) / problem.low_pass.shape[0])) or 1e-12
    if inference.covariance(model.jacobian / noise)[1, 1] ** 0.5 > _VAGUE_LEAK:
        model = search.fit(encoder, set_up, ["threshold", *drift])
    threshold = model.values["threshold"] * (1 + model.values.get("drift", 0.0) * since)
    return threshold, model.circuit.parameters["leak"]


def _some(measurements: Sequence[Measurement]) -> list[Measurement]:
    share = min(_MOST_INTERVALS / sum(len(each.intervals) for each in measurements), 1)
    return [
        replace(m, intervals=m.intervals[: max(int(share * len(m.intervals)), 3)])
        for m in measurements
    ]


def _leave_out_glitches(
    problem: InBand, encoder: Encoder, values: dict[str, float], least: float
) -> None:
    size = np.abs(problem.errors(encoder, values).volts) * problem.length
    usual = np.quantile(size[problem.sound], 0.8)
    wrong = problem.sound & (size > max(_OUTLIER * usual, least * np.median(problem.length)))
    problem.use(~(wrong | np.roll(wrong, 1) | np.roll(wrong, -1) | np.roll(wrong, 2)))


def _extended(search: Search, plain: Model, kind: type[Encoder], wanted: Encoder) -> Model:
    set_up = {key: plain.values[key] for key in search.scales}
    free = [*kind.fitted, *(key for key in plain.free if key in search.scales)]
    starts = [as_kind(plain.circuit, kind, share * search.interval) for share in _STARTS]
    if isinstance(wanted, kind):
        starts.append(wanted if wanted.sign == plain.circuit.sign else starts[0])
    return min((search.fit(start, set_up, free) for start in starts), key=lambda each: each.loss)


def _fit_of(
    plain: Fit, search: Search, model: Model, found: tuple[Term, ...], origin: float
) -> Fit:
    problem, values, (low, high) = search.problem, dict(model.values), plain.input_range or (0, 0)
    if model.terms.keys() & set(terms.BENDS):
        values |= {"curve_low": float(f"{low:.4g}"), "curve_high": float(f"{high:.4g}")}
    if terms.DRIFT in model.terms:
        values["drift_until"] = float(f"{origin + problem.time.max():.3g}")
    # The blocks pull on the values independently, however their errors are linked within.
    blocks = np.cumsum(np.diff(problem.fold, prepend=0) != 0)
    pulls = np.array([np.bincount(blocks, column * model.error) for column in model.jacobian.T])
    size = float(np.sqrt(np.mean(model.error**2))) or 1.0
    inverse = inference.covariance(model.jacobian / size) / size**2
    spread = np.sqrt(np.diag(inverse @ pulls @ pulls.T @ inverse))
    uncertainty = {
        key: float(u) * search.scale(model.encoder, key)
        for key, u in zip(model.free, spread, strict=True)
        if key == "clock_ppm" or key not in search.scales
    }
    errors, shown = problem.errors(model.encoder, model.values), problem.sound
    time = np.cumsum(problem.length) if terms.DRIFT in search.barred else problem.time + origin
    residuals = Residuals(
        time[shown],
        errors.input[shown],
        1 / problem.length[shown],
        errors.volts[shown],
        problem.used[shown],
    )
    volts = float(np.sqrt(np.mean((problem.low_pass @ errors.volts) ** 2)))
    notes = [
        f"The fit rests on {np.count_nonzero(problem.used):,} intervals, and leaves "
        f"{format_si(volts, 'V', 2)} rms within the band.",
        *(
            f"{term.text[0].upper()}{term.text[1:]}, worth {term.worth_db:.2g} dB."
            for term in found
        ),
    ]
    if swaps := [f"{term.name} (by {term.stand_in})" for term in found if term.stand_in]:
        notes.append(
            f"Terms can stand in for one another here: {listed(swaps)} could be replaced. The "
            "profile decodes well, but these values need not be the circuit's parts."
        )
    return replace(
        plain,
        encoder=replace(model, values=values).circuit,
        clock_ppm=values["clock_ppm"],
        uncertainty={key: u for key, u in uncertainty.items() if 0 < u < math.inf},
        residuals=residuals,
        notes=tuple(notes),
        warnings=(),
        sine_gain=values["sine_gain"],
        shift=values.get("shift", 0.0),
        terms=found,
    )


def _described(
    search: Search, model: Model, plain: Model, low: float, high: float
) -> Iterator[Term]:
    circuit = model.circuit
    if circuit.kind != plain.encoder.kind:
        yield Term(circuit.kind, f"the circuit is {circuit.description}", plain.loss - model.loss)
    x, keys = np.linspace(low, high, 65), circuit.parameters
    for term, names in model.terms.items():
        first = keys.get(names[0], 0.0)
        powers = np.polynomial.Polynomial([0, *(keys.get(name, 0.0) for name in names)])(x)
        share = _percent(np.ptp(powers) / circuit.thresholds[0])
        bent = circuit.bent(x)
        line = np.polynomial.Polynomial.fit(x, bent, 1)(x)
        seconds, way = format_si(abs(first), "s", 3), "late" if first > 0 else "early"
        corner = format_si(1 / (2 * np.pi * (first or 1e-12)), "Hz", 3)
        text = {
            terms.CURVE: f"the input curve bends by {_percent(np.ptp(bent - line) / np.ptp(line))}",
            terms.SLOPE: f"the threshold moves by {share} with the ramp's slope",
            terms.RESET: f"the reset leaves {share} of a threshold more at one end of the range",
            terms.LATENCY: f"the events are {seconds} {way}",
            terms.POLE: f"the input has a pole at {corner}",
            terms.MEMORY: "the threshold remembers the last interval, by "
            f"{_percent(abs(first) * search.interval / circuit.thresholds[0])}",
            terms.DRIFT: f"the threshold drifts by {_percent(first)} a second",
        }[term]
        worth = search.without(model, term).loss - model.loss
        yield Term(term, text, worth, search.stand_in(model, term))


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"


def _excess(search: Search, model: Model) -> tuple[float, float]:
    """By how many dB the error within the band passes the noise, and that error in volts.

    The noise is what jitter and white noise would leave there, each as large as the errors above
    the band show it, and what the recorded input has. What repeats with the input is no noise.
    """
    problem, rng, used = search.problem, np.random.default_rng(0), search.problem.used
    density = 1 / (2 * problem.band * search.interval)
    near = problem.filter(min(2.5, 0.75 * density))[0] if density > 2.4 else None
    below = problem.filter(1.3)[0]

    def powers(volts: Floats) -> Floats:
        """Within the band, just above it, and all that lies higher."""
        inside, low = (np.mean((each @ volts) ** 2) for each in (problem.low_pass, below))
        middle = low if near is None else np.mean((near @ volts) ** 2)
        whole = np.average(volts[used] ** 2, weights=problem.length[used])
        return np.maximum([inside, middle - low, whole - middle], 0)

    error = (errors := problem.errors(model.encoder, model.values)).volts
    late = 1e-6 * search.interval * rng.standard_normal((4, len(error)))
    jitter = np.mean(
        [powers(problem.errors(model.encoder, model.values, each).volts - error) for each in late],
        0,
    )
    whites = rng.standard_normal((4, len(error))) / np.sqrt(problem.length + ~used)
    white, seen = np.mean([powers(each) for each in whites], axis=0), powers(error)
    explained = seen[2] * jitter / (jitter[2] or 1.0)
    if near is not None and seen[1] > 1.3 * explained[1] and seen[1:].all():
        kinds = np.column_stack([jitter, white])
        explained = kinds @ nnls(kinds[1:] / seen[1:, None], np.ones(2))[0]
    recorded = max(each.wave.noise_density if each.wave else 0.0 for each in problem.measurements)
    noise = explained[0] * (1 - _repeating(problem, errors)) + recorded * problem.band + 1e-300
    return 10 * math.log10(seen[0] / noise + 1e-300), float(np.sqrt(seen[0]))


def _repeating(problem: InBand, errors: SampleErrors) -> float:
    """The share of the errors' power that comes again when the input, its slope and the edge do."""
    places = np.flatnonzero(problem.used)
    state = np.column_stack([errors.input, np.gradient(errors.input)])[places]
    state /= state.std(axis=0) + 1e-300
    state = np.column_stack([state, 10.0 * problem.train.polarity[places]])
    alike = places[KDTree(state).query(state, 2)[1][:, 1]]
    apart = np.abs(alike - places) > _REMEMBERED
    one, other = errors.volts[places[apart]], errors.volts[alike[apart]]
    products = one * other
    beyond_chance = products.sum() - 3 * np.linalg.norm(products)
    return float(np.clip(beyond_chance / ((one @ one + other @ other) / 2 + 1e-300), 0, 0.99))
