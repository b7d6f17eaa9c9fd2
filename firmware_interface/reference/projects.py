"""A folder that builds a board's firmware by itself, and the build."""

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
_LINK = ("tem_link.c", "tem_link.h")
# Where Debian, Raspberry Pi's extension for VS Code, and its set-up script put the SDK.
_SDK_PLACES = ("/usr/src/pico-sdk", "~/.pico-sdk/sdk", "~/pico/pico-sdk")


@dataclass(frozen=True)
class Project:
    """One board's firmware.

    Attributes:
        patterns: Its files in this package, besides those of the link.
        settings: The file that users edit. A folder that has it is taken to be this project.
        image: The result, within the folder.
        missing: Gives the tools that this computer lacks.
        commands: Gives the commands that build it, in its folder.
        installing, flashing: Advice.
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
        sources = [path for p in (*self.patterns, *_LINK) for path in sorted(_HERE.glob(p))]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            is_ours = all((folder / name).is_file() for name in (self.settings, _LINK[0]))
            if not (is_ours or force) and any(folder.glob("[!.]*")):
                raise InputError(
                    f"{folder} holds other files. Name a new or an empty folder, or give --force."
                )
            differing = []
            for source in sources:
                target, is_settings = folder / source.name, source.name == self.settings
                if not target.exists() or (force and not (is_ours and is_settings)):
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
        """Returns the image. What the tools print goes to a file in ``folder``."""
        log = folder / _LOG
        with log.open("wb") as output:
            failed = any(
                subprocess.run(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
                ).returncode
                for command in self.commands()
            )
        if failed:
            raise StationError(f"The build failed: {_first_error(log)}. See {log}.")
        return folder / self.image


def _first_error(log: Path) -> str:
    lines = [line.strip() for line in log.read_text("utf-8", "replace").splitlines()]
    lines = [line for line in lines if line] or ["no output"]
    at = next((n for n, line in enumerate(lines) if _ERROR.search(line)), len(lines) - 1)
    # CMake gives the place on one line, and the cause on the next.
    return " ".join(lines[at : at + (2 if lines[at].endswith(":") else 1)])[:300].rstrip(".")


def _absent(*programs: str) -> list[str]:
    return [program for program in programs if not shutil.which(program)]


def _lacks_header(compiler: str, header: str, *flags: str) -> bool:
    """Whether a compiler is there without its C library."""
    command = [compiler, *flags, "-include", header, "-E", "-"]
    if _absent(compiler):
        return False
    return subprocess.run(command, input=b"", capture_output=True).returncode != 0


def _pico_sdk() -> Path | None:
    named = os.environ.get("PICO_SDK_PATH")
    for place in [named] if named else _SDK_PLACES:
        root = Path(place).expanduser()
        for folder in (root, *sorted(root.glob("[2-9].*"), reverse=True)):
            if (folder / "pico_sdk_init.cmake").is_file():
                return folder.resolve()
    return None


def _pico_missing() -> list[str]:
    missing = _absent("cmake", "arm-none-eabi-gcc")
    if _absent("ninja") and (sys.platform == "win32" or _absent("make")):
        missing.append("ninja" if sys.platform == "win32" else "make")
    if _lacks_header("arm-none-eabi-gcc", "stdio.h"):
        missing.append("newlib")
    if (sdk := _pico_sdk()) is None:
        named = os.environ.get("PICO_SDK_PATH")
        missing.append(f"the Pico SDK (it is not in {named})" if named else "the Pico SDK")
    elif not (sdk / "lib/tinyusb/src/tusb.h").is_file():
        missing.append("the SDK's TinyUSB")
    return missing


def _pico_commands() -> list[list[str]]:
    # On Windows CMake would choose Visual Studio, which cannot build for this chip.
    generator = ["-G", "Ninja"] if sys.platform == "win32" or _absent("make") else []
    paths = [f"-DPICO_SDK_PATH={_pico_sdk()}", f"-DPython3_EXECUTABLE={sys.executable}"]
    return [
        ["cmake", "-S", ".", "-B", "build", *generator, *paths],
        ["cmake", "--build", "build", "--parallel", str(os.cpu_count() or 1)],
    ]


def _uno_missing() -> list[str]:
    no_library = _lacks_header("avr-gcc", "avr/io.h", "-mmcu=atmega328p")
    return _absent("make", "avr-gcc") + (["avr-libc"] if no_library else [])


PROJECTS = {
    "pico": Project(
        ("pico/*.[ch]", "pico/*.py", "pico/CMakeLists.txt"),
        "settings.h",
        "build/timestamper.uf2",
        _pico_missing,
        _pico_commands,
        "On Debian 13: sudo apt install cmake make gcc-arm-none-eabi libnewlib-arm-none-eabi "
        "pico-sdk-source tinyusb-source\n"
        "Elsewhere: put CMake, Ninja and Arm's GNU toolchain on the PATH, and set PICO_SDK_PATH "
        "to a copy of github.com/raspberrypi/pico-sdk with its submodule lib/tinyusb.",
        "Hold BOOTSEL while you plug the Pico in, and drag the image onto the drive RPI-RP2.",
    ),
    "uno": Project(
        ("atmega328p.c", "Makefile"),
        "Makefile",
        "build/timestamper.hex",
        _uno_missing,
        lambda: [["make"]],
        "On Debian: sudo apt install make gcc-avr avr-libc avrdude\n"
        "Elsewhere: put make, avr-gcc and avrdude on the PATH; on Windows, MSYS2 has them.",
        "Run 'make flash PORT=/dev/ttyACM0' in that folder, with the board's port.",
    ),
}


def project_for(board: str) -> Project:
    if (name := board.strip().lower()) not in PROJECTS:
        raise InputError(f"There is no firmware for {board!r}. {suggestion(name, PROJECTS)}")
    return PROJECTS[name]
