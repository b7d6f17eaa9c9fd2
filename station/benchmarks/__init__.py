"""Benchmarks. Each subject is a module with ``measure(request, progress) -> list[Figure]``."""

import importlib
import os
import platform
from importlib.metadata import version

from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.progress import Progress, quietly
from station.benchmarks.figure import BenchOptions, Figure

SUBJECTS = (
    "reconstruction",
    "memory",
    "wire",
    "recording",
    "interfaces",
    "commands",
    "accuracy",
    "files",
    "gui",
    "calibration",
    "chips",
    "analyzer",
)
USUAL = SUBJECTS[:4]
_WITH_ROWS = ("reconstruction", "interfaces", "commands", "accuracy")


def require_subject(name: str) -> None:
    if name not in SUBJECTS:
        raise InputError(f"There is no benchmark {name!r}. {suggestion(name, SUBJECTS)}")


def measure(subject: str, request: BenchOptions, progress: Progress = quietly) -> list[Figure]:
    """Return one subject's figures."""
    require_subject(subject)
    if request.rows and subject not in _WITH_ROWS:
        raise InputError(f"The benchmark {subject} has no rows to choose from. Leave --row out.")
    return list(importlib.import_module(f"{__name__}.{subject}").measure(request, progress))


def machine() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    system = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    return f"{system}, Python {platform.python_version()}, {libraries}"
