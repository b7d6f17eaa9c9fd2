"""Simulate encoder circuits that depart from the profiles' models, and save their events.

Each circuit's own differential equation is integrated; no interval formula is used. For each NAME:

    NAME-cal.csv, NAME-cal-input.csv   events stamped at 10 ns, and their input on the same clock
    NAME-nominal.toml                  the profile that the schematic suggests
    NAME-test.csv, NAME-test.json      events of another input; its tones (V, Hz, phase of cosines)
                                       and floor_db, the SNR that the stamps' rounding alone leaves

Every record starts 2 ms after the board is switched on. The parts of a circuit depend only on its
name and the seed.
"""

import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from numba import f8, i8, types
from numpy.typing import NDArray

TICK = 1e-8  # s
DURATION = 0.08  # s of each record
SETTLE = 2e-3  # s from switching on to a record's start
BAND = 4000.0  # Hz

Array = NDArray[np.float64]
Near = Callable[[float, float], float]  # a part's value, from its nominal value and tolerance
Law = Callable[[int, float, float, float, float], tuple[float, float, float]]
Phases = tuple[tuple[float, int], ...]  # each phase's time step, and the pin's edge at its end
LAW = types.UniTuple(f8, 3)(i8, f8, f8, f8, f8)

PULSE: Phases = (1e-6, 1), (4e-8, 0)  # charge, reset
LATE_PULSE: Phases = (1e-6, 0), (2e-7, 1), (4e-8, 0)  # charge, the comparator decides, reset
SQUARE: Phases = (1e-6, 0), (1e-6, 1), (1e-6, 0), (1e-6, -1)  # up, delay, down, delay
SWITCH = 1e-7  # the time constant of a closed reset switch
IAF = {"kind": "iaf", "threshold": 7e-5, "bias": 2.5, "refractory": 2e-6}
ASDM = {"kind": "asdm", "threshold": 3.5e-5, "bias": 2.5}


@dataclass(frozen=True)
class Circuit:
    """A board that goes round its phases in order, with two states `v` and `w`.

    `law(phase, age, x, v, w)` gives (end, v', w'), where `age` is the time spent in the phase and
    `x` the input. The phase is over when `end` rises through zero.
    """

    law: Law
    phases: Phases
    nominal: dict[str, object]
    lag: float = 0.0  # the time constant of a filter at the input; undoing it raises the noise


Maker = Callable[[Near], Circuit]


def gmc(near: Near) -> Circuit:
    """Gm-C integrate-and-fire whose transconductor saturates as tanh."""
    gm, knee, ib, c = near(1e-4, 0.05), near(2, 0.1), near(2.5e-4, 0.03), near(1e-8, 0.05)
    rout, vth, rest = near(2e5, 0.3), near(0.7, 0.03), near(2e-6, 0.1)

    def law(phase, age, x, v, w):
        dv = (ib + gm * knee * np.tanh(x / knee) - v / rout) / c
        return (v - vth, age - rest)[phase], dv - phase * v / SWITCH, 0.0

    return Circuit(law, PULSE, IAF)


def ne555(near: Near) -> Circuit:
    """555 astable charged by a square-law current source, which stays on during the discharge."""
    k, over, early = near(7e-5, 0.1), near(3, 0.03), near(80, 0.2)
    c, rb, vcc = near(1e-8, 0.05), near(470, 0.05), near(5, 0.03)

    def law(phase, age, x, v, w):
        current = k * (x + over) ** 2 * (1 + (vcc - v) / early)
        return (v - 2 * vcc / 3, vcc / 3 - v)[phase], (current - phase * v / rb) / c, 0.0

    nominal = IAF | {"threshold": 4e-5, "bias": 1.5, "refractory": 3.3e-6}
    return Circuit(law, ((1e-6, 1), (2e-7, 0)), nominal)


def passive(near: Near) -> Circuit:
    """Passive RC and a comparator: an integrate-and-fire with a strong leak."""
    rc, bias, vth, rest = near(5e-5, 0.07), near(3, 0.03), near(1.2, 0.03), near(2e-6, 0.1)

    def law(phase, age, x, v, w):
        return (v - vth, age - rest)[phase], (x + bias - v) / rc - phase * v / SWITCH, 0.0

    return Circuit(law, PULSE, IAF | {"threshold": 6e-5, "bias": 3.0, "leak": 2e4})


def slowcmp(near: Near) -> Circuit:
    """Integrate-and-fire whose comparator integrates its overdrive, so slow ramps fire later."""
    rc, bias, vth, rest = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-6, 0.1)
    gain = near(6e7, 0.2)  # 1/s; the output w switches at 1 V

    def law(phase, age, x, v, w):
        dv = (x + bias) / rc - (phase == 2) * v / SWITCH
        return (v - vth, w - 1, age - rest)[phase], dv, (0.0, gain * (v - vth), -w / SWITCH)[phase]

    return Circuit(law, LATE_PULSE, IAF)


def soak(near: Near) -> Circuit:
    """Integrate-and-fire whose capacitor has dielectric absorption: a slow RC branch beside it."""
    rc, bias, vth, rest = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-6, 0.1)
    share, tau = near(0.02, 0.2), near(1e-4, 0.3)

    def law(phase, age, x, v, w):
        dw = (v - w) / tau
        return (v - vth, age - rest)[phase], (x + bias) / rc - share * dw - phase * v / SWITCH, dw

    return Circuit(law, PULSE, IAF)


def axon(near: Near) -> Circuit:
    """Axon-hillock neuron fed by a subthreshold transistor: the current is exponential in x."""
    i0, fold, sink = near(1.3e-8, 0.1), near(1.4, 0.05), near(1.5e-7, 0.1)
    cm, cf, vdd, vth = near(5e-13, 0.05), near(1e-13, 0.05), near(3.3, 0.03), near(0.8, 0.05)

    def law(phase, age, x, v, w):
        kick = vdd * cf / (cm + cf)  # the membrane is at v, or at v + kick while the output is high
        dv = (i0 * np.exp(x / fold) - phase * sink) / (cm + cf)
        return (v - vth, vth - v - kick)[phase], dv, 0.0

    return Circuit(law, ((1e-6, 1), (1e-6, 0)), IAF | {"threshold": 3.6e-5, "bias": 1.4})


def balance(near: Near) -> Circuit:
    """Charge-balancing V-to-F converter: a late one-shot takes a fixed packet of charge away."""
    rc, bias, vth = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03)
    delay, shot, reference = near(6e-7, 0.3), near(8e-6, 0.05), near(8.75, 0.02)

    def law(phase, age, x, v, w):
        dv = (x + bias - (phase == 2) * reference) / rc
        return (v - vth, age - delay, age - shot)[phase], dv, 0.0

    return Circuit(law, ((1e-6, 0), (1e-6, 1), (1e-6, 0)), IAF | {"refractory": 0.0})


def lowpass(near: Near) -> Circuit:
    """ASDM behind a one-pole low-pass filter at about 10 kHz."""
    rc, level, vth, delay = near(1e-4, 0.07), near(2.5, 0.03), near(0.35, 0.05), near(5e-7, 0.3)
    offset, leak, lag = near(0.02, 0.5), near(600, 0.3), near(1.6e-5, 0.1)

    def law(phase, age, x, v, w):
        dv = (w + offset - (level if phase > 1 else -level)) / rc - leak * v
        return (v - vth, age - delay, -v - vth, age - delay)[phase], dv, (x - w) / lag

    return Circuit(law, SQUARE, ASDM, lag)


def warmiaf(near: Near) -> Circuit:
    """Integrate-and-fire whose threshold sinks as the chip warms, alike after each switching on."""
    rc, bias, vth, rest = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-6, 0.1)
    kelvin, tau, tempco = near(10, 0.2), near(2, 0.2), near(-2e-3, 0.1)

    def law(phase, age, x, v, w):
        dv = (x + bias) / rc - phase * v / SWITCH
        return (v - vth - tempco * w, age - rest)[phase], dv, (kelvin - w) / tau

    return Circuit(law, PULSE, IAF)


def inverting(near: Near) -> Circuit:
    """Leaky integrate-and-fire behind an inverting stage: the rate falls as the input rises."""
    rc, bias, vth, rest = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-6, 0.1)
    gain, leak = near(-1, 0.04), near(2000, 0.3)

    def law(phase, age, x, v, w):
        dv = (gain * x + bias) / rc - leak * v - phase * v / SWITCH
        return (v - vth, age - rest)[phase], dv, 0.0

    return Circuit(law, PULSE, IAF)


def second(near: Near) -> Circuit:
    """Second-order ASDM: the comparator sees the sum of two integrators in a row."""
    rc, level, vth, delay = near(1e-4, 0.07), near(2.5, 0.03), near(0.35, 0.05), near(5e-7, 0.3)
    offset, rc2 = near(0.02, 0.5), near(5e-5, 0.07)

    def law(phase, age, x, v, w):
        dv = (x + offset - (level if phase > 1 else -level)) / rc
        return (v + w - vth, age - delay, -v - w - vth, age - delay)[phase], dv, v / rc2

    return Circuit(law, SQUARE, ASDM)


def adapting(near: Near) -> Circuit:
    """A neuron with spike-frequency adaptation: each spike charges a slow inhibitory current."""
    rc, bias, vth, rest = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-6, 0.1)
    kick, tau = near(2e4, 0.2), near(1.5e-4, 0.2)

    def law(phase, age, x, v, w):
        dv = (x + bias - w) / rc - phase * v / SWITCH
        return (v - vth, age - rest)[phase], dv, phase * kick - w / tau

    return Circuit(law, PULSE, IAF)


def crossover(near: Near) -> Circuit:
    """An ASDM behind a class-B stage, whose gain dips around zero."""
    rc, level, vth, dip = near(1e-4, 0.07), near(2.5, 0.03), near(0.35, 0.05), near(0.02, 0.2)

    def law(phase, age, x, v, w):
        dv = (x - dip * np.tanh(x / 0.05) - (level if phase > 1 else -level)) / rc
        return (v - vth, age - 5e-7, -v - vth, age - 5e-7)[phase], dv, 0.0

    return Circuit(law, SQUARE, ASDM)


def filtered_square(near: Near) -> Circuit:
    """An integrate-and-fire behind a filter and then a square law."""
    rc, bias, vth, lag = near(1e-4, 0.07), near(2.5, 0.03), near(0.7, 0.03), near(2e-5, 0.1)

    def law(phase, age, x, v, w):
        dv = (w + 0.1 * w * w + bias) / rc - phase * v / SWITCH
        return (v - vth, age - 2e-6)[phase], dv, (x - w) / lag

    return Circuit(law, PULSE, IAF, lag)


MAKERS = gmc, ne555, passive, slowcmp, soak, axon, balance, lowpass, warmiaf, inverting, second
CIRCUITS: dict[str, Maker] = {make.__name__: make for make in MAKERS}


@numba.njit
def advance(
    law: Law, tones: Array, phase: int, age: float, t: float, v: float, w: float, h: float
) -> tuple[float, float, float]:
    """Take a Runge-Kutta step of length h. Return the phase's `end` after it, and the states."""
    x0 = x1 = x2 = 0.0
    for k in range(len(tones)):
        size, speed, angle = tones[k, 0], 2 * np.pi * tones[k, 1], tones[k, 2]
        x0 += size * np.cos(speed * t + angle)
        x1 += size * np.cos(speed * (t + h / 2) + angle)
        x2 += size * np.cos(speed * (t + h) + angle)
    _, v1, w1 = law(phase, age, x0, v, w)
    _, v2, w2 = law(phase, age + h / 2, x1, v + h / 2 * v1, w + h / 2 * w1)
    _, v3, w3 = law(phase, age + h / 2, x1, v + h / 2 * v2, w + h / 2 * w2)
    _, v4, w4 = law(phase, age + h, x2, v + h * v3, w + h * w3)
    v, w = v + h / 6 * (v1 + 2 * v2 + 2 * v3 + v4), w + h / 6 * (w1 + 2 * w2 + 2 * w3 + w4)
    return law(phase, age + h, x2, v, w)[0], v, w


@numba.njit(f8[:, ::1](types.FunctionType(LAW), f8[:, ::1], f8[:, ::1], f8))
def integrate(law: Law, phases: Array, tones: Array, duration: float) -> Array:
    """Return rows of (time, polarity). A phase's end is bisected to 2**-24 of a step."""
    edges = []
    phase, start, age, v, w = 0, -SETTLE, 0.0, 0.0, 0.0
    while start + age < duration:
        h = phases[phase, 0]
        end, v1, w1 = advance(law, tones, phase, age, start + age, v, w, h)
        if end < 0:
            age, v, w = age + h, v1, w1
            continue
        for k in range(1, 25):
            shorter = h - phases[phase, 0] / 2**k
            end, v2, w2 = advance(law, tones, phase, age, start + age, v, w, shorter)
            if end >= 0:
                h, v1, w1 = shorter, v2, w2
        start, age, v, w = start + age + h, 0.0, v1, w1
        if phases[phase, 1] and 0 <= start < duration:
            edges.append((start, phases[phase, 1]))
        phase = (phase + 1) % len(phases)
    return np.array(edges)


def evaluate(tones: Array, t: Array) -> Array:
    return np.cos(2 * np.pi * np.outer(t, tones[:, 1]) + tones[:, 2]) @ tones[:, 0]


def draw_tones(rng: np.random.Generator, count: int, peak: float, t: Array) -> Array:
    """Return tones spread over the band, whose sum reaches `peak` volts at the times t."""
    hz = BAND * (np.arange(count) + rng.uniform(0.15, 0.85, count)) / count
    tones = np.c_[rng.uniform(0.4, 1, count), hz, rng.uniform(0, 2 * np.pi, count)]
    return tones * [peak / np.abs(evaluate(tones, t)).max(), 1, 1]


def floor_db(run: Callable[[Array, float], Array], tones: Array, edges: Array, lag: float) -> float:
    """Return the SNR over the middle 80 % if the rounding of these edges were the only error.

    A stamp that is d late stands for an area of input, in volt-seconds, found from the circuit's
    own response to DC. A pulse borrows d * rate / (d rate / dx) from one interval for the other.
    An edge of a square wave adds d / (d duty / dx). The noise is what of that lies in the band.
    It is the floor of a least-squares decoder with a perfect model, not a bound on every decoder.
    """
    t, polarity = edges.T
    late, levels = np.round(t / TICK) * TICK - t, np.linspace(-1, 1, 9)
    steady = [run(np.array([[level, 0.0, 0.0]]), 2e-3).T for level in levels]
    if polarity.min() > 0:
        rate = np.polynomial.Polynomial.fit(levels, [1 / np.diff(s).mean() for s, _ in steady], 5)
        x = evaluate(tones, t)
        area = late * rate(x) / rate.deriv()(x)
    else:
        duty = [np.diff(s[-3:]) @ (z[-3:-1] > 0) / (s[-1] - s[-3]) for s, z in steady]
        step = late * polarity / np.polyfit(levels, duty, 1)[0]
        area = np.cumsum(step) - step / 2
    dt = 1e-6
    grid = np.arange(0, DURATION, dt)
    hz = np.fft.rfftfreq(grid.size, dt)
    spectrum = np.fft.rfft(np.gradient(np.interp(grid, t, area), dt))
    noise = np.fft.irfft(spectrum * (hz <= BAND) * (1 + 2j * np.pi * hz * lag), grid.size)
    k = (grid > 0.1 * DURATION) & (grid < 0.9 * DURATION)
    return float(10 * np.log10(np.sum(evaluate(tones, grid[k]) ** 2) / np.sum(noise[k] ** 2)))


def write(out: Path, seed: int, make: Maker) -> dict[str, object]:
    """Draw one board's parts, write its five files, and return what its JSON file holds."""
    name = make.__name__
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    circuit = make(lambda value, tolerance: value * (1 + tolerance * rng.uniform(-1, 1)))
    law, grid = numba.njit(LAW)(circuit.law), np.arange(0, DURATION, 1e-5)

    def run(tones: Array, duration: float) -> Array:
        return integrate(law, np.array(circuit.phases), tones, duration)

    def save(suffix: str, header: str, rows: Array, form: str) -> None:
        np.savetxt(out / f"{name}-{suffix}.csv", rows, fmt=form, header=header, comments="")

    known = draw_tones(rng, 8, 1.0, grid)
    x = evaluate(known, grid)
    tones = draw_tones(rng, 6, 0.9 * min(x.max(), -x.min()), grid)
    edges = run(tones, DURATION)
    out.mkdir(parents=True, exist_ok=True)
    save("cal-input", "time_s,value", np.c_[grid, x], "%.5f,%.9f")
    for suffix, rows in ("cal", run(known, DURATION)), ("test", edges):
        stamps = np.round(rows[:, 0] / TICK) * TICK
        save(suffix, "time_s,polarity", np.c_[stamps, rows[:, 1]], "%.8f,%d")
    keys = circuit.nominal | {"bandwidth": BAND}
    toml = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    (out / f"{name}-nominal.toml").write_text(toml)
    case = {
        "description": make.__doc__,
        "duration_s": DURATION,
        "density": round(len(edges) / (2 * BAND * DURATION), 2),
        "floor_db": round(floor_db(run, tones, edges, circuit.lag), 1),
        "tones": tones.tolist(),
    }
    (out / f"{name}-test.json").write_text(json.dumps(case, indent=1) + "\n")
    return case
