"""What a calibration, a plan and a datasheet share: their progress, and a way to cancel them."""

from typing import NamedTuple

from firmware_interface.support.errors import Cancelled, InputError


class RunProgress(NamedTuple):
    """The fraction of a run that is done, and what is being done."""

    fraction: float
    activity: str


class BackgroundRun:
    """Long work on one thread, which any other may watch and cancel."""

    cancelled_message = "The measurement was stopped. Its finished points are kept."

    def __init__(self) -> None:
        self.progress = RunProgress(0.0, "Waiting")
        self.done = False
        self.cancelled = False

    def cancel(self) -> None:
        """Ask the work to stop. It does so when it next reports its progress."""
        self.cancelled = True

    def _report_progress(self, fraction: float, activity: str) -> None:
        if self.cancelled:
            raise Cancelled(self.cancelled_message)
        self.progress = RunProgress(fraction, activity)


def require_generator(address: str) -> str:
    """Return a generator's address, or raise `InputError` if it is empty."""
    if not address:
        raise InputError("No generator is named. Give its address under Generator.")
    return address
