"""The rule on replacing files, for the commands whose result is a profile."""

from pathlib import Path

from firmware_interface.support.replacing import require_replaceable, require_unprotected

PROFILE = "calibrated profile"


def require_replaceable_profile(path: Path, force: bool) -> None:
    """Refuse to replace what is no earlier calibration, such as a plan or a typed profile.

    A calibrated profile says so itself, wherever it was made, and saving over it keeps a copy.
    """
    from firmware_interface.model.profile import profile_in

    earlier = profile_in(path)
    calibrated = bool(earlier and earlier.calibration)
    require_replaceable(path, PROFILE, force or calibrated)
    if calibrated and not force:
        require_unprotected(path)
