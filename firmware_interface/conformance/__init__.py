"""Tests a board against the wire protocol, and says what is wrong in its firmware's terms.

A board's address goes into `check_board`, and a `Finding` for each rule comes out. The modules, in
reading order:

- `probe` is the host's end of the link. If no frame comes, it recognises the usual mistakes in the
  sync, the length and the CRC.
- `dialogue` sends each command and judges its effect. Damaged commands are not tried on VISA links.
- `audit` judges the frames of a run. A heartbeat may be 50 ms late, which allows for the link.
- `findings` has the types of the result.
"""

from __future__ import annotations

from contextlib import closing

from firmware_interface.conformance.dialogue import examine
from firmware_interface.conformance.findings import Finding, Verdict
from firmware_interface.conformance.probe import Probe
from firmware_interface.sources.addresses import transport_for
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.transports.base import Transport

__all__ = ["Finding", "Verdict", "check_board"]

SECONDS = 2.0  # of the main run, by default
_MIN_SECONDS = 1.0
_MAX_SECONDS = 5000.0  # long enough to see a 32-bit count of microseconds wrap


@long_job
def check_board(
    board: str | Transport, seconds: float = SECONDS, progress: Progress = quietly
) -> list[Finding]:
    """Test a board's firmware against the wire protocol. Give it edges to stamp meanwhile.

    Args:
        board: Its address, such as ``COM3``.
        seconds: The length of the main run, 1 to 5000. Two short runs follow.
        progress: Called with the fraction done and the activity. It may raise to cancel.

    Returns:
        A finding for each rule, with ``rule``, ``verdict`` and ``detail``. The list ends early at
        a fault that leaves nothing more to test.

    Raises:
        InputError: The duration is out of range, or the address is of a source that does not
            speak the protocol.
        DeviceError: The link cannot be opened, or it breaks.

    Example:
        >>> from firmware_interface import check_board
        >>> findings = check_board("sim://asdm?clock=virtual&bandwidth=500", seconds=1)
        >>> [finding.rule for finding in findings if finding.verdict == "wrong"]
        []
    """
    if not _MIN_SECONDS <= seconds <= _MAX_SECONDS:
        raise InputError(
            f"The duration is {seconds:g} s. Give {_MIN_SECONDS:g} to {_MAX_SECONDS:g}."
        )
    transport = transport_for(board) if isinstance(board, str) else board
    with closing(Probe(transport)) as probe:
        return list(examine(probe, seconds, progress))
