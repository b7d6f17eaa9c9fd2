"""Which channels a calibration takes, what each starts from, and where its values go.

A channel has a *number* in the events, and a *place* in the result's profile. They are the same if
the nominal profile describes the whole board. Otherwise the result has only the selected channels,
so that the channels 5 and 9 get the places 0 and 1.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from firmware_interface.model import Encoder, Events, Profile
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.model.sampler import split_channels
from firmware_interface.support.errors import InputError

Channels = int | Iterable[int] | None  # one channel's number, several, or None for all


@dataclass(frozen=True)
class Selection:
    """The channels to calibrate.

    Attributes:
        nominal: The profile that the result builds on, if there is one.
        numbers: Each channel's number in the events.
        places: Each channel's number in the result's profile.
        names: The names of all that profile's channels; empty if their numbers will do.
        describes_board: Whether ``nominal`` describes the whole board, channel for channel.
        is_implied: Whether neither a profile nor the user has said which channels there are.
    """

    nominal: Profile | None
    numbers: tuple[int, ...]
    places: tuple[int, ...]
    names: tuple[str, ...] = ()
    describes_board: bool = False
    is_implied: bool = False

    @property
    def size(self) -> int:
        """How many channels the result's profile has."""
        return len(self.nominal.channels) if self.nominal else len(self.places)

    @property
    def first_known_encoder(self) -> Encoder | None:
        """The nominal circuit of the first selected channel that has values, if any has."""
        for place in self.places:
            if self.nominal and self.nominal.has_values(place):
                return self.nominal.channels[place]
        return None

    def name_of(self, place: int) -> str:
        return self.names[place] if self.names else str(place)

    def without_spare_pins(self, records: Sequence[Events]) -> Selection:
        """Return only channel 0 if no channels were named, and no other has fired in any record."""
        if not self.is_implied or any(events.channel_numbers.any() for events in records):
            return self
        return Selection(self.nominal and self.nominal.of_channel(0), (0,), (0,))

    def split(self, events: Events) -> list[Events]:
        """Return each selected channel's events.

        Events with no channel numbers belong to the selected channel, if that is one of a board.
        """
        if events.channel is None and len(self.numbers) == 1 and self.describes_board:
            return [events]
        if self.describes_board:
            parts = split_channels(events, self.size)
            return [parts[number] for number in self.numbers]
        return [events.of_channel(number) for number in self.numbers]

    def nominal_of(self, place: int, events: Events) -> Profile | None:
        """Return the profile of one channel that its fit starts from, if there is a nominal one.

        A channel that has no values there, since it failed before, gets a guess from its events.
        """
        if self.nominal is None:
            return None
        start = channel_profile(self.nominal, place)
        if self.nominal.has_values(place) or len(events) < 2 or not np.ptp(events.ticks):
            return start
        interval = float(np.ptp(events.times)) / (len(events) - 1)
        return replace(start, channels=(type(start.encoder).from_interval(interval),))


def select_channels(
    nominal: Profile | None,
    channel: Channels,
    count: int,
    bandwidth: float | None = None,
    names: Sequence[str] = (),
) -> Selection:
    """Return the channels that ``channel`` picks, of the ``count`` that the data have.

    A profile of several channels describes the board, and those that are not picked stay in it as
    they are. A profile of one channel is the start for each, and like no profile at all it gives a
    result with only those that are picked. ``names`` are the data's own for their channels.
    """
    if nominal and bandwidth is not None:
        nominal = replace(nominal, bandwidth=bandwidth)
    if nominal and len(nominal.channels) > 1:
        numbers = _checked_numbers(channel, len(nominal.channels))
        for encoder in nominal.of_channels(numbers).channels:
            encoder.fitted_keys()  # it refuses a kind that cannot be calibrated
        return Selection(nominal, numbers, numbers, nominal.names, describes_board=True)
    numbers = _checked_numbers(channel, count)
    if outside := [number for number in numbers if not 0 <= number < count]:
        raise InputError(f"There is no channel {outside[0]}. Pick 0 to {count - 1}.")
    if nominal:
        nominal.encoder.fitted_keys()  # likewise
    if nominal and len(numbers) > 1:
        nominal = Profile(
            nominal.channels * len(numbers), nominal.bandwidth, None, nominal.clock_ppm
        )
    places = tuple(range(len(numbers)))
    selected_names = tuple(names[number] if names else str(number) for number in numbers)
    differ_from_places = selected_names != tuple(map(str, places))
    if len(numbers) == 1:
        keeps_names = bool(names) and differ_from_places
    else:
        # A chip keeps its addresses even where they equal the places. Without them, a later file
        # with as many other addresses would be matched in order, and get the wrong values.
        keeps_names = bool(names) or differ_from_places
    if not keeps_names:
        selected_names = ()
    is_implied = channel is None and count > 1 and not names
    return Selection(nominal, numbers, places, selected_names, is_implied=is_implied)


def select_channel(
    nominal: Profile | None, channel: Channels, bandwidth: float | None = None
) -> tuple[Profile, int]:
    """Return the profile and the number of its channel, for a routine that takes only one."""
    if nominal is None:
        raise InputError("There is no nominal profile, which a blind fit needs. Give --profile.")
    selection = select_channels(nominal, channel, 1, bandwidth)
    if len(selection.places) > 1:
        raise InputError(
            f"The profile has {selection.size} channels, and a blind fit or a table takes one at a "
            f"time. Pick 0 to {selection.size - 1} with --channel."
        )
    assert selection.nominal
    return selection.nominal, selection.places[0]


def channel_profile(board: Profile, place: int) -> Profile:
    """Return one channel's profile with the board's record, which says what board that is."""
    return replace(board.of_channel(place), calibration=board.calibration)


def channel_count(events: Events) -> int:
    """Return how many channels some events have, with any silent ones below the highest."""
    return int(events.channel_numbers.max(initial=0)) + 1


def _checked_numbers(channel: Channels, count: int) -> tuple[int, ...]:
    if channel is None:
        return tuple(range(count))
    numbers = list(channel) if isinstance(channel, Iterable) else [channel]
    are_integers = all(isinstance(number, Integral) for number in numbers)
    if not (are_integers and 0 < len(numbers) == len(set(numbers)) <= MAX_CHANNELS):
        raise InputError(
            f"The channel is {channel!r:.60}. Give a number, or a list with each number once."
        )
    return tuple(map(int, numbers))
