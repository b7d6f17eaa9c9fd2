"""A store of events, together with all that is needed to decode and to label them."""

from dataclasses import dataclass

from firmware_interface.model import Profile
from firmware_interface.protocol import Reference
from station.live.stimulus import GeneratorSetting
from station.live.stores import EventStore

REFERENCE = "reference channel"  # the `input_name` of an input that the board itself measures


@dataclass(frozen=True)
class Dataset:
    """A source as it was at one moment. Two that are equal give the same picture.

    Attributes:
        stimulus: What the generator puts out; None while it is off.
        name: The board's or the file's name.
        address: The board's address, or the file's path.
        input_name: Where the store's reference comes from, in words.
        reference: The delay and the noise that the board states for its reference channel.
        complete: Whether no events will follow the store's last, as in a file.
        channels: How many channels the board has, counting silent ones.
    """

    store: EventStore
    profile: Profile | None
    stimulus: GeneratorSetting | None = None
    name: str = ""
    address: str = ""
    input_name: str | None = REFERENCE
    simulated: bool = False
    reference: Reference | None = None
    complete: bool = True
    channels: int = 1

    @property
    def title(self) -> str:
        """The name, with a warning before it if the data are simulated."""
        return f"SIMULATED: {self.name}" if self.simulated else self.name
