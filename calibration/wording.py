"""Numbers, lists and advice, as the messages of a calibration write them."""

from collections.abc import Iterable

from firmware_interface.model.units import significant

# The next steps for a calibration that has failed.
CHECK_INPUT = "Check that the input is this run's and varies, and check the profile's kind."
TRY_FIND_SHIFT = "If the input has its own time axis, use --find-shift."
GIVE_THE_RANGE = "For a chip on one supply, give its input's range with --lowest and --limit."
CHECK_GENERATOR = f"Check the wire from the generator, and the profile's kind. {GIVE_THE_RANGE}"

_MIN_PERCENT = 1e-4  # a smaller one would be mostly zeros


def percent(share: float, digits: int = 2) -> str:
    """Return a share of one as a percentage: 0.0283 becomes ``2.8 %``."""
    if 0 < 100 * share < _MIN_PERCENT:
        return f"under {_MIN_PERCENT} %"
    return f"{significant(100 * share, digits)} %"


def join_with_and(names: Iterable[str]) -> str:
    """Return one or more names as ``a, b and c``."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last
