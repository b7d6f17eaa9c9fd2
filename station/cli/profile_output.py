"""The rule on replacing files, for the commands whose result is a profile."""

from pathlib import Path

from firmware_interface.support.replacing import require_replaceable, require_unprotected

PROFILE = "profile"


def require_replaceable_profile(path: Path, force: bool, calibrated: bool = True) -> None:
    """Refuse to replace what is no profile, such as a plan. ``calibrated`` is of the new one.

    A profile need not be a listed result wherever saving over it keeps a copy.
    """
    from firmware_interface.model.profile import profile_in

    earlier = profile_in(path)
    gets_a_copy = earlier is not None and (calibrated or bool(earlier.calibration))
    require_replaceable(path, PROFILE, force or gets_a_copy)
    if gets_a_copy and not force:
        require_unprotected(path)
