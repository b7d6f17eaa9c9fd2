"""What the check says about one rule."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    OK = "ok"
    WRONG = "wrong"
    NOTE = "note"  # lawful but worth knowing, or not put to the test


@dataclass(frozen=True)
class Finding:
    rule: str
    verdict: Verdict
    detail: str


def judged(rule: str, fault: str | None, otherwise: str) -> Finding:
    return Finding(rule, Verdict.WRONG, fault) if fault else Finding(rule, Verdict.OK, otherwise)
