"""Inverting ``S S*`` without amplifying the noise.

Along an eigenvector of ``S S*`` with eigenvalue ``λ``, the samples have variance ``P (λ + μ)``,
where ``P`` is the signal's power and ``μ P`` the noise's. Exact samples fall with ``λ`` all the way
down, and noisy ones level off at ``λ = μ``. The directions below that hold only noise, which
``1 / λ`` would blow up. So ``μ`` is estimated, by maximum likelihood, and they are damped.
"""

import numpy as np

from firmware_interface.model import Floats
from station.reconstruction.dense.operator import rounding_floor

_WEAK_SHARE = 0.03  # of the largest eigenvalue. Only directions below this are damped much.
_CANDIDATES = 80  # values of μ that are tried
# Two penalties, in units of twice the log likelihood.
_DAMPING_PENALTY = 9.0  # for damping anything at all
# For each factor e by which the weak directions would hold more signal than the strong ones.
_EXCESS_POWER_PENALTY = 3.0


def invert(eigenvalues: Floats, components: Floats, rank: float) -> Floats:
    """Return ``components / eigenvalues``, damped where the components are noise.

    It is zero where an eigenvalue is rounding error. ``rank`` is about how many strong directions
    the whole operator has.
    """
    resolved = eigenvalues > rounding_floor(eigenvalues)
    values = eigenvalues[resolved]
    weak_below = _WEAK_SHARE * values.max(initial=0)
    # This is Wiener's filter. It is faded out for the strong directions, which it would shrink.
    noise_level = _noise_level(values, components[resolved], weak_below, rank)
    damping = noise_level / (1 + (values / weak_below) ** 2)
    quotients = np.zeros_like(components)
    quotients[resolved] = components[resolved] / (values + damping)
    return quotients


def _noise_level(eigenvalues: Floats, components: Floats, weak_below: float, rank: float) -> float:
    """Return the likeliest ``μ``, or zero if the samples look exact."""
    weak = eigenvalues < weak_below
    strong_power = np.sum(components[~weak] ** 2 / eigenvalues[~weak]) / rank
    if not components[weak].any():
        return 0.0
    candidates = np.append(0, np.geomspace(eigenvalues.min() / 10, weak_below, _CANDIDATES))
    relative_variance = eigenvalues[weak] + candidates[:, None]
    power = np.mean(components[weak] ** 2 / relative_variance, axis=1)
    cost = np.log(power[:, None] * relative_variance).sum(axis=1)
    excess_penalty = _EXCESS_POWER_PENALTY * np.log(np.maximum(power, strong_power))
    cost += excess_penalty + np.where(candidates > 0, _DAMPING_PENALTY, 0.0)
    return float(candidates[np.argmin(cost)])
