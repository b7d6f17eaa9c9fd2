"""Where to cut off the small eigenvalues of ``S S*``."""

import numpy as np

from firmware_interface.arrays import Floats
from station.reconstruction.dense.operator import rounding_floor


def noise_cutoff(eigenvalues: Floats, components: Floats) -> float:
    """The eigenvalue below which the samples' components are more noise than signal."""
    floor = rounding_floor(eigenvalues)
    strong = eigenvalues > 0.03 * eigenvalues.max()
    power = np.mean(components[strong] ** 2 / eigenvalues[strong])
    weak = ~strong & (eigenvalues > floor)
    if not (weak.any() and power):
        return floor
    candidates = np.geomspace(floor, 0.03 * eigenvalues.max(), 100)
    variance = power * (eigenvalues[weak] + candidates[:, None])
    cost = np.log(variance) + 4 * np.log1p(components[weak] ** 2 / variance / 3)
    return float(candidates[np.argmin(cost.sum(axis=1))])
