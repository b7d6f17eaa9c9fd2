"""A chip of many channels: copies of one circuit, and what leaks from each into its neighbours."""

from dataclasses import replace

import numpy as np

from firmware_interface.model import Profile
from firmware_interface.model.events import MAX_CHANNELS
from firmware_interface.support.errors import InputError


def as_array(nominal: Profile, channels: int | None) -> Profile:
    """Return a board with that many copies of the profile's circuit, each with its own source."""
    if channels is None or channels == len(nominal.channels):
        return nominal
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"The simulator's channels is {channels}. Give 1 to {MAX_CHANNELS}.")
    if len(nominal.channels) > 1 or nominal.mixing:
        raise InputError(
            f"The simulator's channels is {channels}, but the profile sets its own channels and "
            "sources. Leave the option out, or give the profile of one circuit."
        )
    return Profile(nominal.channels * channels, nominal.bandwidth, clock_ppm=nominal.clock_ppm)


def with_crosstalk(profile: Profile, fraction: float) -> Profile:
    """Return a board on which each channel also sees that fraction of its neighbours' inputs."""
    if not fraction:
        return profile
    count = len(profile.channels)
    if count == 1:
        raise InputError("Crosstalk needs several channels. Add an option such as channels=4.")
    neighbours = np.eye(count, k=1) + np.eye(count, k=-1)
    mixing = (np.eye(count) + fraction * neighbours) @ profile.mixing_matrix
    return replace(profile, mixing=tuple(map(tuple, mixing.tolist())))


def require_on_board(dead: tuple[int, ...], profile: Profile) -> None:
    """Refuse the number of a dead channel that the board does not have."""
    count = len(profile.channels)
    for number in dead:
        if not 0 <= number < count:
            raise InputError(
                f"The simulated board has no channel {number} to be dead. Give 0 to {count - 1}."
            )
