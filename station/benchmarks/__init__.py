"""The benchmarks behind ``station bench``. docs/reference/performance.md explains their figures.

The name of a *subject* and a `BenchOptions` go into `measure`, and a list of `Figure`s comes out.
Each subject in `SUBJECTS` is a module with a function ``measure(request, progress)``. Some subjects
have *rows*, which are cases that can be chosen by name. All boards are simulated.

The other modules serve the subjects:

- `figure` has the two types above, and `timing` times a call.
- `records` draws random inputs and encodes them. A *record* is such an input's events together with
  the truth. `workload` turns one into the arrays and files that functions and commands take.
- `rows` lists the rows of the subject ``reconstruction``.
- `baseline`, `prototypes` and `pulses` hold plainly written decoders. They are the *rivals* against
  which the product's speed and SNR are measured.
"""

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
USUAL = ("reconstruction", "memory", "wire", "recording")  # these run if no subject is named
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
    """Return a line that describes this computer and the libraries' versions."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    system = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    return f"{system}, Python {platform.python_version()}, {libraries}"
