"""Benchmarks. Each subject is a module with ``measure(full, progress) -> list[Figure]``."""

import importlib
import os
import platform
from importlib.metadata import version

from firmware_interface.support.errors import InputError, suggestion
from firmware_interface.support.progress import Progress, quietly
from station.benchmarks.figure import Figure

SUBJECTS = (
    "reconstruction",
    "memory",
    "wire",
    "recording",
    "files",
    "gui",
    "calibration",
    "chips",
    "analyzer",
)
USUAL = SUBJECTS[:4]


def require_subject(name: str) -> None:
    if name not in SUBJECTS:
        raise InputError(f"There is no benchmark {name!r}. {suggestion(name, SUBJECTS)}")


def measure(subject: str, full: bool = False, progress: Progress = quietly) -> list[Figure]:
    """One subject's figures. ``full`` takes the long runs that the docs quote."""
    require_subject(subject)
    return list(importlib.import_module(f"{__name__}.{subject}").measure(full, progress))


def machine() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    system = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    return f"{system}, Python {platform.python_version()}, {libraries}"
