"""The paper's three error plots: five iterations on random signals at uneven times.

The methods are the frame algorithm, Kaczmarz's in order and at random, and Gröchenig's with and
without relaxation. Gröchenig's is POCS on the differences of the samples.
"""

from dataclasses import dataclass

import numpy as np

from firmware_interface.model import Floats
from firmware_interface.support.progress import Progress, quietly
from station.paper.periodic import FREQUENCIES, PERIOD, Differences, Points, basis
from station.reconstruction.dense import Settings

ITERATIONS = 30


@dataclass(frozen=True)
class Case:
    """How one plot's samples are drawn. Times are in Nyquist periods.

    Attributes:
        spacing: The range of the time from one cluster of samples to the next.
        cluster: The times of a cluster's samples after its first.
        relaxation: The factor λ that the paper uses for the relaxed method.
        noise_db: The power of the samples' noise against the signal's.
    """

    name: str
    title: str
    spacing: tuple[float, float]
    relaxation: float
    cluster: tuple[float, ...] = (0.0,)
    noise_db: float = -np.inf

    def times(self, random: np.random.Generator) -> Floats:
        """Draw the sampling times of one period. The spacings are shrunk a little to fill it."""
        count = int(4 * PERIOD / sum(self.spacing))  # twice what a period needs on average
        ends = np.cumsum(random.uniform(*self.spacing, count))
        ends = ends[: np.searchsorted(ends, PERIOD) + 1]
        return np.ravel(ends[:, None] * PERIOD / ends[-1] + self.cluster)


CASES = (
    Case("a", "Spacing from 0.3 to 1", (0.3, 1.0), 1.3),
    # The paper gives only the clusters' mean spacing of 1.5, so this range is a choice.
    Case("b", "Clusters of three", (1.0, 2.0), 1.45, cluster=(0.0, 0.25, 0.5)),
    Case("c", "Spacing from 0 to 0.5, noise at −45 dB", (0.0, 0.5), 1.05, noise_db=-45.0),
)


@dataclass(frozen=True, eq=False)
class Errors:
    """The curves of one error plot.

    Each is a method's mean relative error in dB, from the zero estimate to iteration `ITERATIONS`.

    Attributes:
        l2: By method, the error in the norm of L².
        sobolev: The error in the norm of the slope, for the two methods that work in that space.
    """

    case: Case
    trials: int
    l2: dict[str, Floats]
    sobolev: dict[str, Floats]


def mean_errors(case: Case, trials: int, seed: int = 0, progress: Progress = quietly) -> Errors:
    """Return the errors averaged over ``trials`` draws of the signal, the times and the noise."""
    totals: dict[str, Floats] = {}
    for number in range(trials):
        progress(number / trials, f"Error plot ({case.name})")
        random = np.random.default_rng([seed, ord(case.name), number])
        for method, errors in _trial(case, random).items():
            totals[method] = totals.get(method, 0) + errors
    means = {method: 10 * np.log10(total / trials) for method, total in totals.items()}
    l2 = {method: mean[:, 0] for method, mean in means.items()}
    sobolev = {method: means[method][:, 1] for method in ("grochenig", "relaxed")}
    return Errors(case, trials, l2, sobolev)


def _trial(case: Case, random: np.random.Generator) -> dict[str, Floats]:
    """Run every method on one random signal, and return its relative squared errors.

    A method's array has a row for each iterate, and two columns: the L² and the Sobolev norm.
    """
    times = case.times(random)
    signal = random.standard_normal(PERIOD)  # its weights on the basis
    noise = random.standard_normal(len(times)) * np.sqrt(np.mean(signal**2))
    values = basis(times) @ signal + 10 ** (case.noise_db / 20) * noise
    points, differences = Points(times), Differences(times)
    norm_weights = np.column_stack([np.ones(PERIOD), FREQUENCIES**2])
    seed = int(random.integers(1 << 32))

    def errors(samples: Points | Differences, method: str, relaxation: float = 1.0) -> Floats:
        settings = Settings(method, ITERATIONS, relaxation, seed=seed)
        estimates = np.array([np.zeros(PERIOD), *samples.estimates(values, settings)])
        return np.asarray((estimates - signal) ** 2 @ norm_weights / (signal**2 @ norm_weights))

    return {
        "frame": errors(points, "frame", points.frame_relaxation()),
        "kaczmarz": errors(points, "kaczmarz"),
        "random_kaczmarz": errors(points, "random-kaczmarz"),
        "grochenig": errors(differences, "pocs"),
        "relaxed": errors(differences, "pocs", case.relaxation),
    }
