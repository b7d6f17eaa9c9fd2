"""Matches a file's channels to a profile's by name, so that none gets another's values."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from firmware_interface.model.events import MAX_CHANNELS, Events
from firmware_interface.model.profile import Profile
from firmware_interface.support.errors import InputError

_MAX_LISTED = 8  # unknown names that a message lists


def goes_by_name(profile: Profile, names: Collection[str]) -> bool:
    """Return whether channels with these names must be matched to the profile's by name.

    They must if a name occurs in both, or if all are numeric addresses and one is too large to be
    a channel number. Otherwise they are matched by position: pins may be called anything, and
    addresses may have been replaced by the profile's channel numbers already.
    """
    if not (profile.names and names):
        return False
    if set(names) & set(profile.names):
        return True
    are_addresses = all(name.isdecimal() for name in (*names, *profile.names))
    return are_addresses and max(map(int, names)) >= len(profile.channels)


def places_by_name(profile: Profile, names: Sequence[str]) -> list[int]:
    """Return the profile's channel number for each name, or raise `InputError`."""
    if unknown := [name for name in names if name not in profile.names]:
        listed = ", ".join(map(repr, unknown[:_MAX_LISTED]))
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
    new_numbers = np.zeros(MAX_CHANNELS, np.uint8)
    new_numbers[active] = places_by_name(profile, [events.names[number] for number in active])
    if past:
        tallies = {int(new_numbers[number]): tally for number, tally in past.tallies.items()}
        record = None if past.record is None else numbered_as_in(profile, past.record)
        past = replace(past, record=record, tallies=tallies)
    return replace(
        events, channel=new_numbers[events.channel_numbers], names=profile.names, past=past
    )
