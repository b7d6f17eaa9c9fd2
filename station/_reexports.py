"""The values and errors of the lower layers, so that a script needs ``import station`` alone."""

from firmware_interface.model.events import Events, Gap
from firmware_interface.model.profile import Profile
from firmware_interface.model.waveform import Waveform
from firmware_interface.support.errors import (
    Cancelled,
    DeviceError,
    InputError,
    StationError,
    StationWarning,
)

__all__ = [
    "Cancelled",
    "DeviceError",
    "Events",
    "Gap",
    "InputError",
    "Profile",
    "StationError",
    "StationWarning",
    "Waveform",
]
