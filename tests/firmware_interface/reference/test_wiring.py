"""The delays in the manual's table of the Pico's wiring, against the circuits' equations."""

import re

import numpy as np
import pytest

from tests.manual import PAGES, ROOT

FARADS = 20e-12  # of the pin and its wire
RISES_AT = 1.7  # V
FALLS_AT = 1.3  # V
CLAMPS = (-0.3, 3.6)  # V at which the diodes conduct
# By the row's wiring: the volts that drive the pin when low and high, and the ohms for each.
CIRCUITS = {
    "100 Ω in series": ((0, 3.3), (100, 100)),
    "510 Ω in series, and 1 kΩ to ground": ((0, 5 * 1000 / 1510), (510 * 1000 / 1510,) * 2),
    "1 kΩ to 3V3": ((0, 3.3), (30, 1000)),
    "Only the pin's own pull-up": ((0, 3.3), (30, 65e3)),
    "4.7 kΩ and a BAT54S, from ±15 V": ((-15, 15), (4700, 4700)),
    "4.7 kΩ and a BAT54S, from 5 V logic": ((0, 5), (4700, 4700)),
}


@pytest.mark.parametrize("wiring", CIRCUITS)
def test_the_manual_states_how_late_each_wiring_makes_each_edge(wiring):
    (low, high), (falling_ohms, rising_ohms) = CIRCUITS[wiring]
    bottom, top = np.clip([low, high], *CLAMPS)
    rising = rising_ohms * FARADS * np.log((high - bottom) / (high - RISES_AT))
    falling = falling_ohms * FARADS * np.log((top - low) / (FALLS_AT - low))
    row = rf"\| {re.escape(wiring)} \| (\d+) ns \| (\d+) ns \|"
    (stated,) = re.findall(row, PAGES[ROOT / "docs/firmware.md"])
    assert list(map(int, stated)) == pytest.approx([1e9 * rising, 1e9 * falling], abs=0.6, rel=0.02)
