"""Matches channels to those of a profile by their names, so that none gets another's values."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model.events import MAX_CHANNELS, Events
from firmware_interface.model.profile import Profile
from firmware_interface.support.errors import InputError

_LISTED = 8


def goes_by_name(profile: Profile, names: Collection[str]) -> bool:
    """Tell whether these names and the profile's are of one sort, and must therefore agree.

    Pins may be called anything, and addresses may have been replaced by the profile's own numbers.
    """
    if not (profile.names and names):
        return False
    if set(names) & set(profile.names):
        return True
    are_addresses = all(name.isdecimal() for name in (*names, *profile.names))
    return are_addresses and max(map(int, names)) >= len(profile.channels)


def places_by_name(profile: Profile, names: Sequence[str]) -> list[int]:
    """Return the profile's channel of each name, or raise `InputError`."""
    if unknown := [name for name in names if name not in profile.names]:
        listed = ", ".join(map(repr, unknown[:_LISTED]))
        raise InputError(
            f"The profile was calibrated without the channels {listed}. "
            "Calibrate them too, or pick the others with --channel."
        )
    return [profile.names.index(name) for name in names]


def numbered_as_in(profile: Profile, events: Events) -> Events:
    """Give each event the number that the profile has for its channel's name."""
    if events.names == profile.names or not goes_by_name(profile, events.names):
        return events
    past = events.past
    active = np.flatnonzero(np.bincount(events.channel_numbers)).tolist()
    active = sorted({*active, *(past.tallies if past else ())})
    places = np.zeros(MAX_CHANNELS, np.uint8)
    places[active] = places_by_name(profile, [events.names[number] for number in active])
    if past:
        tallies = {int(places[number]): tally for number, tally in past.tallies.items()}
        record = None if past.record is None else numbered_as_in(profile, past.record)
        past = replace(past, record=record, tallies=tallies)
    return replace(events, channel=places[events.channel_numbers], names=profile.names, past=past)
