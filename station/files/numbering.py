"""Decides which channel of a profile describes each address of a file."""

from collections.abc import Collection

from firmware_interface.model import Profile
from firmware_interface.model.numbering import goes_by_name, places_by_name
from firmware_interface.support.errors import InputError
from station.files.options import quoted_list


def profile_channels_for(
    profile: Profile, addresses: Collection[str], picked: list[str]
) -> list[int]:
    """Return the number of the profile's channel for each ``picked`` one of a file's ``addresses``.

    The first of these rules that fits is used:

    1. A profile whose channels have names is matched by those names.
    2. If some address is not a channel number of the profile, and the profile has as many channels
       as are picked, or as the file has, they are matched in order.
    3. Each address is its channel's number.
    """
    if goes_by_name(profile, picked):
        return places_by_name(profile, picked)
    channel_count = len(profile.channels)

    def are_channel_numbers(names: Collection[str]) -> bool:
        return all(name.isdecimal() and int(name) < channel_count for name in names)

    if not are_channel_numbers(addresses):
        for names in (picked, list(addresses)):
            if len(names) == channel_count:
                return [names.index(name) for name in picked]
    if not are_channel_numbers(picked):
        raise InputError(
            f"The profile has {channel_count} channels, and the events come from {len(picked)}: "
            f"{quoted_list(picked)}. Name one for each with --channel, between commas."
        )
    return [int(name) for name in picked]
