"""The names that describe what came before a slice of events."""

from firmware_interface.model.events import Past
from firmware_interface.model.tally import Tally, climbed

__all__ = ["Past", "Tally", "climbed"]
