"""Writing a folder that builds a board's firmware by itself, and running that build."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from firmware_interface.support.errors import InputError, StationError, suggestion, warn

_HERE = Path(__file__).parent
_LOG = "build.log"
_ERROR = re.compile(r"error:|CMake Error|overflowed|undefined reference")
_LINK_FILES = ("tem_link.c", "tem_link.h")
# Where Debian, Raspberry Pi's extension for VS Code, and its set-up script put the SDK.
_SDK_PLACES = ("/usr/src/pico-sdk", "~/.pico-sdk/sdk", "~/pico/pico-sdk")


@dataclass(frozen=True)
class Project:
    """One board's firmware.

    Attributes:
        patterns: Glob patterns for its files in this package, besides ``tem_link.c`` and ``.h``.
        settings: The file that users edit. A folder that has it and ``tem_link.c`` is taken to hold
            this project.
        image: The path of the result, within the folder.
        missing: A function that returns the tools that this computer lacks.
        commands: A function that returns the commands that build the image, in the folder.
        installing, flashing: Advice on installing the tools, and on flashing the image.
    """

    patterns: tuple[str, ...]
    settings: str
    image: str
    missing: Callable[[], list[str]]
    commands: Callable[[], list[list[str]]]
    installing: str
    flashing: str

    def write(self, folder: Path, force: bool = False) -> None:
        """Add the files that ``folder`` lacks. None is overwritten, so edits stay.

        ``force`` takes any folder, and replaces every file but this project's own settings.
        """
        patterns = (*self.patterns, *_LINK_FILES)
        sources = [path for pattern in patterns for path in sorted(_HERE.glob(pattern))]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_ours = all((folder / name).is_file() for name in (self.settings, "tem_link.c"))
            if not (is_ours or force) and any(folder.glob("[!.]*")):
                raise InputError(
                    f"{folder} holds other files. Name a new or an empty folder, or give --force."
                )
            differing = []
            for source in sources:
                target = folder / source.name
                is_settings = source.name == self.settings
                may_replace = force and not (is_ours and is_settings)
                if not target.exists() or may_replace:
                    shutil.copyfile(source, target)
                elif not is_settings and target.read_bytes() != source.read_bytes():
                    differing.append(source.name)
        except OSError as error:
            raise InputError(
                f"Cannot write the project to {folder}: {error.strerror}. Name another folder."
            ) from error
        if differing:
            warn(
                f"These files differ from this version's, and were kept: {', '.join(differing)}. "
                "Delete one to have it written anew, or give --force for all."
            )

    def build(self, folder: Path) -> Path:
        """Build the image, and return its path. The tools' output goes to a log in ``folder``."""
        log = folder / _LOG
        with log.open("wb") as output:
            for command in self.commands():
                process = subprocess.run(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
                )
                if process.returncode:
                    raise StationError(f"The build failed: {_first_error(log)}. See {log}.")
        return folder / self.image


def _first_error(log: Path) -> str:
    """Return the log's first line that reports an error, or else its last line."""
    lines = [line.strip() for line in log.read_text("utf-8", "replace").splitlines()]
    lines = [line for line in lines if line] or ["no output"]
    errors = (index for index, line in enumerate(lines) if _ERROR.search(line))
    first = next(errors, len(lines) - 1)
    # CMake gives the place on one line, and the cause on the next.
    line_count = 2 if lines[first].endswith(":") else 1
    return " ".join(lines[first : first + line_count])[:300].rstrip(".")


def _not_installed(*programs: str) -> list[str]:
    return [program for program in programs if not shutil.which(program)]


def _lacks_header(compiler: str, header: str, *flags: str) -> bool:
    """Return whether a compiler is installed without the C library that has ``header``."""
    command = [compiler, *flags, "-include", header, "-E", "-"]
    if _not_installed(compiler):
        return False
    return subprocess.run(command, input=b"", capture_output=True).returncode != 0


def _find_pico_sdk() -> Path | None:
    """Return the Pico SDK's folder, or None. A place may hold it in a folder for each version."""
    named = os.environ.get("PICO_SDK_PATH")
    places = [named] if named else _SDK_PLACES
    for place in places:
        root = Path(place).expanduser()
        for folder in (root, *sorted(root.glob("[2-9].*"), reverse=True)):
            if (folder / "pico_sdk_init.cmake").is_file():
                return folder.resolve()
    return None


def _pico_missing() -> list[str]:
    missing = _not_installed("cmake", "arm-none-eabi-gcc")
    if _not_installed("ninja") and (sys.platform == "win32" or _not_installed("make")):
        missing.append("ninja" if sys.platform == "win32" else "make")
    if _lacks_header("arm-none-eabi-gcc", "stdio.h"):
        missing.append("newlib")
    if (sdk := _find_pico_sdk()) is None:
        named = os.environ.get("PICO_SDK_PATH")
        missing.append(f"the Pico SDK (it is not in {named})" if named else "the Pico SDK")
    elif not (sdk / "lib/tinyusb/src/tusb.h").is_file():
        missing.append("the SDK's TinyUSB")
    return missing


def _pico_commands() -> list[list[str]]:
    # On Windows CMake would choose Visual Studio, which cannot build for this chip.
    generator = ["-G", "Ninja"] if sys.platform == "win32" or _not_installed("make") else []
    paths = [f"-DPICO_SDK_PATH={_find_pico_sdk()}", f"-DPython3_EXECUTABLE={sys.executable}"]
    return [
        ["cmake", "-S", ".", "-B", "build", *generator, *paths],
        ["cmake", "--build", "build", "--parallel", str(os.cpu_count() or 1)],
    ]


def _uno_missing() -> list[str]:
    missing = _not_installed("make", "avr-gcc")
    if _lacks_header("avr-gcc", "avr/io.h", "-mmcu=atmega328p"):
        missing.append("avr-libc")
    return missing


PROJECTS = {
    "pico": Project(
        patterns=("pico/*.[ch]", "pico/*.py", "pico/CMakeLists.txt"),
        settings="settings.h",
        image="build/timestamper.uf2",
        missing=_pico_missing,
        commands=_pico_commands,
        installing=(
            "On Debian 13: sudo apt install cmake make gcc-arm-none-eabi libnewlib-arm-none-eabi "
            "pico-sdk-source tinyusb-source\n"
            "Elsewhere: put CMake, Ninja and Arm's GNU toolchain on the PATH, and set "
            "PICO_SDK_PATH to a copy of github.com/raspberrypi/pico-sdk with its submodule "
            "lib/tinyusb."
        ),
        flashing=(
            "Hold BOOTSEL while you plug the Pico in, and drag the image onto the drive RPI-RP2."
        ),
    ),
    "uno": Project(
        patterns=("atmega328p.c", "Makefile"),
        settings="Makefile",
        image="build/timestamper.hex",
        missing=_uno_missing,
        commands=lambda: [["make"]],
        installing=(
            "On Debian: sudo apt install make gcc-avr avr-libc avrdude\n"
            "Elsewhere: put make, avr-gcc and avrdude on the PATH; on Windows, MSYS2 has them."
        ),
        flashing="Run 'make flash PORT=/dev/ttyACM0' in that folder, with the board's port.",
    ),
}


def project_for(board: str) -> Project:
    if (name := board.strip().lower()) not in PROJECTS:
        raise InputError(f"There is no firmware for {board!r}. {suggestion(name, PROJECTS)}")
    return PROJECTS[name]
