"""The result of a check: one finding for each rule."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    """How a board fares on a rule. Each is equal to its word: ``ok``, ``wrong`` or ``note``."""

    OK = "ok"
    WRONG = "wrong"
    NOTE = "note"  # allowed but worth knowing, or not put to the test


@dataclass(frozen=True)
class Finding:
    """What `check_board` says about one rule.

    Attributes:
        rule: Its name, such as ``Heartbeat``.
        verdict: ``ok``, ``wrong``, or ``note`` for what is allowed but worth knowing.
        detail: What was seen, and for a fault what to change in the firmware.
    """

    rule: str
    verdict: Verdict
    detail: str


def judge(rule: str, fault: str | None, ok_detail: str) -> Finding:
    """Return a wrong finding with ``fault`` as its detail, or an ok one if there is no fault."""
    return Finding(rule, Verdict.WRONG, fault) if fault else Finding(rule, Verdict.OK, ok_detail)
