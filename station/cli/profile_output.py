"""The rule on replacing files, for the commands whose result is a profile."""

from pathlib import Path

from firmware_interface.support.replacing import require_replaceable, require_unprotected

PROFILE_SORT = "profile"  # the sort of result as which `note_result` notes a profile


def require_replaceable_profile(path: Path, force: bool, calibrated: bool = True) -> None:
    """Refuse to write a profile over a file that would be lost, such as a plan.

    Saving over another profile keeps a copy of it if either of the two is calibrated, so that needs
    no ``force``. ``calibrated`` says whether the new one is.
    """
    from firmware_interface.model.profile import profile_in

    earlier = profile_in(path)
    gets_a_copy = earlier is not None and (calibrated or bool(earlier.calibration))
    require_replaceable(path, PROFILE_SORT, force or gets_a_copy)
    if gets_a_copy and not force:
        require_unprotected(path)
