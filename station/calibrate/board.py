"""Putting calibrated channels, each with a profile of its own, into the whole board's profile."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibration import Fit
from firmware_interface.model import Floats, Profile
from firmware_interface.model.profile_format import placeholder
from firmware_interface.model.units import round_to_digits
from firmware_interface.support.errors import InputError, warn
from station.calibrate.result import Calibration

# The entries of a channel's record, its table [calibration], that hold for the whole board.
_BOARD_ENTRIES = ("date", "method", "board", "simulated", "source")
_GAIN_DIGITS = 8
_LEFT_OUT = "left out"  # stands for the failure of a channel that was never calibrated


def with_channels(board: Profile, parts: Mapping[int, Profile]) -> Profile:
    """Return the board's profile with these channels replaced.

    The others keep their values, errors, records and warnings, so a board's channels can be
    calibrated one after the other.
    """
    count, latest = len(board.channels), board.calibration
    # A profile of format 2 has only the latest record, which names its channel.
    records = list(board.channel_calibrations) or [
        latest if latest.get("channel") == number else {} for number in range(count)
    ]
    encoders = list(board.channels)
    uncertainties = list(board.uncertainties or [{}] * count)
    covariances = list(board.covariances or [None] * count)
    for number, part in parts.items():
        encoders[number], records[number] = part.encoder, part.calibration
        (uncertainties[number],) = part.uncertainties or ({},)
        (covariances[number],) = part.covariances or (None,)

    # The board's record, bandwidth and clock come from the first channel that got values.
    first_fitted = next(number for number, part in parts.items() if not part.failures)
    fitted = parts[first_fitted]
    record: dict[str, Any] = dict(fitted.calibration)
    if len(parts) > 1:
        record = {key: record[key] for key in _BOARD_ENTRIES if key in record}
    elif count > 1:
        record["channel"] = first_fitted
    if has_fitted_mixing(board):
        record["mixing"] = "fitted"
    return replace(
        board,
        channels=tuple(encoders),
        bandwidth=board.bandwidth or fitted.bandwidth,
        clock_ppm=fitted.clock_ppm,
        uncertainties=tuple(uncertainties) if any(uncertainties) else (),
        calibration=record,
        covariances=tuple(covariances) if any(covariances) else (),
        channel_calibrations=tuple(records) if count > 1 else (),
    )


def as_board_profile(part: Profile, numbers: Sequence[int], count: int) -> Profile:
    """Return a profile of all ``count`` channels of a board, from one of only these ``numbers``.

    The other channels are marked as left out, and decode to nothing valid.
    """
    blank = Profile((placeholder(part.channels[0].kind),), calibration={"failed": _LEFT_OUT})
    parts = dict.fromkeys(range(count), blank)
    parts |= {number: part.of_channel(place) for place, number in enumerate(numbers)}
    return with_channels(Profile(blank.channels * count, part.bandwidth), parts)


def has_fitted_mixing(profile: Profile) -> bool:
    """Tell whether a profile's mixing was measured, and not stated. Only then is it fitted anew."""
    return profile.calibration.get("mixing") == "fitted"


def with_gains(board: Profile, fits: Mapping[int, Fit], sources: Sequence[str]) -> Profile:
    """Return the profile with the rows of the mixing that these fits found, if they found any."""
    if not any(fit.gains for fit in fits.values()):
        return board
    rows = _rows_to_keep(board, len(sources))
    for number, fit in fits.items():
        rows[number] = [round_to_digits(gain, _GAIN_DIGITS) for gain in fit.gains]
    if np.array_equal(rows, np.eye(len(rows))):
        record = {key: value for key, value in board.calibration.items() if key != "mixing"}
        return replace(board, mixing=None, calibration=record)
    unheard = [name for name, column in zip(sources, rows.T, strict=True) if not column.any()]
    if unheard and len(fits) == len(rows):
        raise InputError(
            f"No channel hears the input's signal {unheard[0]!r}. "
            "Name only the sources with --input-channel, between commas."
        )
    record = {**board.calibration, "mixing": "fitted"}
    return replace(board, mixing=tuple(map(tuple, rows.tolist())), calibration=record)


def _rows_to_keep(board: Profile, source_count: int) -> Floats:
    """Return the mixing to start from: the board's if it has so many sources, or else zeros."""
    earlier = board.mixing_matrix
    return earlier if earlier.shape[1] == source_count else np.zeros((len(earlier), source_count))


def finish_on_board(board: Profile | None, channel: int, result: Calibration) -> Calibration:
    """Return one channel's result with the whole board's profile, and issue its warnings."""
    if board is not None:
        profile = with_channels(board, {channel: result.profile})
        result = replace(result, profile=profile, nominal=board, channel=channel)
    several = len(result.profile.channels) > 1
    for warning in result.warnings:
        warn(f"Channel {result.name}: {warning}" if several else warning)
    return result
