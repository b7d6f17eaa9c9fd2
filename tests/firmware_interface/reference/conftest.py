import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import firmware_interface


@pytest.fixture(scope="session")
def sources():
    return Path(firmware_interface.__file__).parent / "reference"


@pytest.fixture(scope="session")
def require():
    """Skip unless a probing command works. In CI a missing tool is a failure."""

    def probe(packages, *command):
        if (
            sys.platform == "win32"
            or not shutil.which(command[0])
            or subprocess.run(command, input=b"", capture_output=True).returncode
        ):
            give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            give_up(f"the firmware's tests need {packages} (Debian's names), and a POSIX system")

    return probe
