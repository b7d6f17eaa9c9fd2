"""Which channel of a profile describes each address of a file."""

from collections.abc import Collection

from firmware_interface.model import Profile
from firmware_interface.model.numbering import goes_by_name, places_by_name
from firmware_interface.support.errors import InputError
from station.files.options import listing


def places_in(profile: Profile, addresses: Collection[str], picked: list[str]) -> list[int]:
    """Return the profile's channel for each picked address.

    A profile may have the addresses as its names. Otherwise an address is its channel's number,
    and if the profile is too short for that, its channels are the addresses in order.
    """
    count = len(profile.channels)
    if goes_by_name(profile, picked):
        return places_by_name(profile, picked)

    def are_numbers(names: Collection[str]) -> bool:
        return all(name.isdecimal() and int(name) < count for name in names)

    if not are_numbers(addresses):
        for names in (picked, list(addresses)):
            if len(names) == count:
                return [names.index(name) for name in picked]
    if not are_numbers(picked):
        raise InputError(
            f"The profile has {count} channels, and the events come from {len(picked)}: "
            f"{listing(picked)}. Name one for each with --channel, between commas."
        )
    return [int(name) for name in picked]
