"""Small plans, and what a board that only its timer limits must give."""

import math

from station.plans import Row

BOARD = "sim://asdm?clock=virtual&reference=0&tick=10n"


def small_plan(options="", **keys):
    """Return a plan of one short tone. ``options`` are appended to the board's address."""
    usual = {"generator": "sim://", "amplitude": 0.5, "frequency": 997, "settle": 0}
    return {"board": BOARD + options, "seconds": 0.05, **usual, **keys}


def sweep_coarsely(monkeypatch, keep_levels=False):
    """Give datasheets far fewer points, for a test that reads no peak from them.

    A test that reads the INL passes ``keep_levels``.
    """
    monkeypatch.setattr("station.datasheet.choosing._STEP_DB", 14)
    if not keep_levels:
        monkeypatch.setattr("station.datasheet.choosing._LEVEL_COUNT", 3)


def row(point=1, amplitude_v=1.0, frequency_hz=1e3, **keys):
    usual = {"sweep": "1", "offset_v": 0.0, "repeat": 1, "event_rate_hz": 1e4, "lost": 0}
    usual |= {"gaps": 0, "simulated": False, "recording": "", "gain_db": 0.0}
    return Row(point=point, amplitude_v=amplitude_v, frequency_hz=frequency_hz, **usual | keys)


def decibels(ratio):
    return 20 * math.log10(abs(ratio))


def asdm_sinad(amplitude, tick, threshold, bias, bandwidth):
    """Return the SINAD in dB that an ASDM's tick allows.

    An edge that is late by e adds a pulse of area 2 bias e, so the noise is white.
    """
    rate = (bias**2 - amplitude**2 / 2) / (2 * threshold * bias)
    noise = (2 * bias) ** 2 * tick**2 / 12 * rate * 2 * bandwidth
    return 10 * math.log10(amplitude**2 / 2 / noise)


def iaf_sinad(amplitude, tick, threshold, bias, bandwidth):
    """Return the SINAD in dB that an integrate-and-fire circuit's tick allows.

    A spike that is late by e adds a doublet of moment threshold e, so the noise rises with f.
    """
    density = threshold**2 * tick**2 / 12 * bias / threshold
    noise = density * (2 * math.pi * bandwidth) ** 2 / 3 * 2 * bandwidth
    return 10 * math.log10(amplitude**2 / 2 / noise)
