"""A bad cable: bytes flipped, dropped and inserted."""

import numpy as np

from firmware_interface.simulator.settings import BYTE_FAULTS, Settings


class Damage:
    """Spoils one byte in every so many, as the settings say, and single ones on request."""

    def __init__(self, settings: Settings) -> None:
        periods = {fault: getattr(settings, fault) for fault in BYTE_FAULTS}
        self._periods = {fault: period for fault, period in periods.items() if period}
        self._rng = np.random.default_rng([settings.seed, 2])
        self._passed = 0
        self._requested: list[str] = []

    def request(self, fault: str) -> None:
        """Spoil the first frame of the next bytes."""
        self._requested.append(fault)

    def apply(self, data: bytes) -> bytes:
        if not data:
            return data
        hits = [(min(16, len(data) - 1), fault) for fault in self._requested]
        for fault, period in self._periods.items():
            hits += [(at, fault) for at in range(~self._passed % period, len(data), period)]
        self._passed += len(data)
        self._requested = []
        if not hits:
            return data
        spoilt = bytearray(data)
        for at, fault in sorted(hits, reverse=True):
            if fault == "insert":
                spoilt.insert(at, int(self._rng.integers(256)))
            elif fault == "drop":
                del spoilt[at : at + 1]
            elif at < len(spoilt):
                spoilt[at] ^= 1 << int(self._rng.integers(8))
        return bytes(spoilt)
