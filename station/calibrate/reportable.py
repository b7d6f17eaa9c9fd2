"""What the reports read of a result.

A result draws itself by calling its report, so the reports must not import the results. They take
these two protocols instead. `Calibration` and `ChipCalibration` describe the attributes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from numpy.typing import NDArray

from calibration.result import Residuals
from firmware_interface.model import Floats, Profile
from station.calibrate.comparison import Comparison
from station.calibrate.mismatch import Spread


class _Reportable(Protocol):
    @property
    def profile(self) -> Profile: ...
    @property
    def title(self) -> str: ...
    @property
    def rows(self) -> Sequence[tuple[str, ...]]: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def warnings(self) -> tuple[str, ...]: ...


class ReportableChannel(_Reportable, Protocol):
    """A `Calibration`, as its report sees it."""

    @property
    def method(self) -> str: ...
    @property
    def nominal(self) -> Profile: ...
    @property
    def guessed(self) -> bool: ...
    @property
    def channel(self) -> int: ...
    @property
    def residuals(self) -> Residuals: ...
    @property
    def comparison(self) -> Comparison | None: ...


@runtime_checkable
class ReportableChip(_Reportable, Protocol):
    """A `ChipCalibration`, as its report sees it."""

    @property
    def snr_after(self) -> float | None: ...
    @property
    def columns(self) -> Mapping[str, NDArray[Any]]: ...
    @property
    def units(self) -> Mapping[str, str]: ...
    @property
    def spreads(self) -> Mapping[str, Spread]: ...
    @property
    def sources(self) -> tuple[str, ...]: ...
    @property
    def crosstalk_db(self) -> Floats: ...
