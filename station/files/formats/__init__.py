"""`load`, which tells a file's format from its first bytes and calls that format's reader.

A reader is a function ``read(path, options) -> Contents``. It raises `InputError` with a message
that calls the file "It", and `load` puts the path in front. It checks each count in a header before
it takes memory for that count. `saleae` is a short example.

- Text and workbooks: `text`, with `makers` and `maker_file`; `excel`.
- Named arrays: `archives` (NPY, NPZ and any other ZIP), `matlab`, `matlab_hdf5`, `hdf5`.
- Logic analyzers and digital simulators: `saleae`, `sigrok`, `vcd`, and `fst` with `fst_packing`.
- Oscilloscopes: `keysight`, `lecroy`, `rigol`, `tektronix_isf`, `tektronix_wfm`.
- Others: `spice`, `tdms`, `wav`, and `recording` for our own.
- Shared by those: `binary` reads packed numbers, and `samples` turns an ADC's codes into traces.
"""

from __future__ import annotations

import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from firmware_interface.support.errors import InputError
from firmware_interface.support.storage import ENCODING, SAVE_AS_UTF8, UNREADABLE, StrPath
from station.files.capture import Capture
from station.files.contents import Contents
from station.files.options import Choice, Options

TABLE_READER = "text.read"  # for any text that is not in another format
_RECORDING = "recording"  # stands in for a reader's name, since a recording is not read whole
_HEAD_BYTES = 1 << 16  # that are read to tell the format

# Each format's reader, as "module.function", under a pattern for the file's first bytes. A module
# is imported only when a file needs it, since some load a large library.
_BINARY_READERS = {
    rb"\x89MCAP": _RECORDING,
    rb"PK\x03\x04|PK\x05\x06": "archives.read_zip",
    rb"\x93NUMPY": "archives.read_npy",
    rb"(RIFF|RF64|RIFX)....WAVE": "wav.read",
    rb"\x89HDF": "hdf5.read",
    rb"<SALEAE>": "saleae.read",
    rb"MATLAB 7\.3 MAT-file": "matlab_hdf5.read",
    rb"MATLAB [57]\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)": "matlab.read",
    rb"[\x00-\x34]\0\0\0.{8}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]": "matlab.read",  # version 4
    rb"(\xff\xfe)?T\0i\0t\0l\0e\0:\0.{,4000}P\0l\0o\0t\0n\0a\0m\0e\0": "spice.read",
    rb":?(WFM[A-Z]*:|(BYT_N|NR_P)[A-Z]* \d+;)": "tektronix_isf.read",
    rb"(\x0f\x0f|\xf0\xf0):WFM#00\d": "tektronix_wfm.read",
    rb"(AG(01|03|10)|RG0[13]).{4,11}\0\0": "keysight.read",
    rb".{,64}WAVEDESC\0": "lecroy.read",
    rb"[\xa1\xa5]\xa5(\0\0|\xa4\x01|\x38\0)|\x01\xff\xff\xff|\x02\0\0\0": "rigol.read",
    rb"TDSm..\0\0": "tdms.read",
    rb"\0{7}\x01\x49|\xfe.{16}\x1f\x8b": "fst.read",
}
# Likewise for text formats that are not tables, under a pattern for their first lines.
_TEXT_READERS = {
    r"(?m)(^[ \t]{0,80}|\$end )\$(timescale|scope|var|enddefinitions)\s": "vcd.read",
    r"(?mi)\ATitle:.*\n(.*\n){0,5}Plotname:": "spice.read",
}
# Files that are known and not read, with the rest of a message that starts with "It".
_REFUSED = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "is compressed. Unpack it first.",
    rb"\xd0\xcf\x11\xe0": "is an old or a locked Excel workbook. Save it as .xlsx or CSV.",
    rb"\xff\xfe|(\0\0)?\xfe\xff|\0?([\t-~]\0){8}": f"is UTF-16 or UTF-32 text. {SAVE_AS_UTF8}",
    rb"TDSh..\0\0": "is the index of a TDMS file. Name the .tdms beside it.",
    rb"\x80[\x02-\x05]": "is a Python pickle, which could run code. Save it with numpy.savez.",
    rb"\x89PNG|\xff\xd8\xff|GIF8|%PDF": "is a picture. Export the data as CSV.",
    rb"fLaC|OggS|ID3[\2-\4]": "is compressed audio. Convert it to WAV.",
}
_FORMAT_NAMES = (
    "CSV and other tables, VCD, FST, WAV, NPY, NPZ, MAT, HDF5, XLSX, TDMS, SPICE raw, sigrok, "
    "Saleae, Tektronix ISF and WFM, Rigol WFM and BIN, Keysight BIN and LeCroy TRC"
)


def load(
    path: StrPath,
    *,
    channel: Choice = None,
    edge: str | None = None,
    unit: str | float | None = None,
    sample_rate: float | None = None,
    intervals: bool = False,
    level: float | None = None,
    hysteresis: float | None = None,
    address: str | int | None = None,
) -> Capture:
    r"""Open a recording or a capture. The format is told from the content.

    Args:
        path: The file.
        channel: A channel's name, or several. It is needed if more than one is active.
        edge: "rising" or "falling": the edge by which a pulse counts.
        unit: The unit of the file's times, such as "us", or the length of a tick in seconds.
        sample_rate: In Hz, for samples that come with no times or with an index.
        intervals: The numbers are the times between events.
        level: The voltage at which an analog trace has its edges.
        hysteresis: The width in volts of the band around ``level`` that an edge must cross.
        address: The column that holds each event's channel, by its heading or its place from 1.
            "none" says that no column does.

    Returns:
        The file's ``channels``, with its ``events``, and its samples by ``waveform(name)``.

    Raises:
        InputError: The file cannot be read, or its format or its time base is not known.

    Example:
        >>> import pathlib, station
        >>> _ = pathlib.Path("edges.csv").write_text("Time (ms)\n1.5\n2.5\n4\n")
        >>> station.load("edges.csv").events.times.round(6).tolist()
        [0.0015, 0.0025, 0.004]
    """
    file = Path(path)
    options = Options(channel, edge, unit, sample_rate, intervals, level, hysteresis, address)
    with errors_naming(file):
        reader = reader_for(file)
        if reader != _RECORDING:
            contents: Contents = resolve_name(f"{__name__}.{reader}")(file, options)
            return Capture(file, contents, options)

    # A recording names its file in its own messages. It is imported late, as the readers are.
    from station.files.formats.recording import RecordedCapture

    return RecordedCapture(file, options)


def load_second(path: StrPath) -> Capture:
    """Open a command's second file, such as a known input, to which its options do not apply.

    Raises:
        InputError: As `load` does, but no option is offered as a remedy.
    """
    try:
        return load(path)
    except InputError as error:
        sentences = re.split(r"(?<=\.) (?=[A-Z])", str(error))
        remedies = [
            sentence for sentence in sentences[1:] if re.search("--(unit|sample-rate)", sentence)
        ]
        if not remedies:
            raise
        cause = " ".join(sentence for sentence in sentences if sentence not in remedies)
        raise InputError(
            f"{cause} The command's options do not apply to this file, so give it a column of "
            "times in order, under a heading with their unit: time_us,input."
        ) from error


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any `InputError`, and turn an `OSError` into one."""
    try:
        # Absurd numbers overflow quietly, and are then refused for not being finite.
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        is_garbled = UNREADABLE in str(error) and SAVE_AS_UTF8 not in str(error)
        advice = f" Part of its text is not UTF-8. {SAVE_AS_UTF8}" if is_garbled else ""
        raise InputError(f"{path}: {error}{advice}") from error
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the name."
        ) from error


def reader_for(path: Path) -> str:
    """Return the "module.function" that reads a file, or refuse a file that none does."""
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "a device or a pipe"
        raise InputError(f"It is {kind}. Name a file.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.decode(ENCODING, "replace"):
        raise InputError("It is empty. Capture or export it again.")
    for mark, reader in _BINARY_READERS.items():
        if re.match(mark, head, re.DOTALL):
            return reader
    for mark, advice in _REFUSED.items():
        if re.match(mark, head):
            raise InputError(f"It {advice}")
    text = re.sub(r"\r\n?", "\n", head.decode(ENCODING, "replace"))
    for pattern, reader in _TEXT_READERS.items():
        if re.search(pattern, text):
            return reader
    if _is_binary(text.rstrip("\0") or text):
        raise InputError(
            "It is a binary file of no known format. "
            f"Export it as one that is read: {_FORMAT_NAMES}."
        )
    return TABLE_READER


def _is_binary(text: str) -> bool:
    """Tell whether the decoded start of a file is binary data after all."""
    control_count = len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1f\x7f]", text))
    # Samples of one byte may have no control codes, only bytes outside ASCII. Text in another
    # script has those too, but with spaces or delimiters, in lines of a usual length.
    garbage_count = sum(
        len(re.findall(r"[^\0-\x7f]", line))
        for line in text.split("\n")
        if not line.isascii() and (len(line) > 1000 or not re.search(r"[\s,;]", line))
    )
    starts_with_zeros = text[:256].count("\0") > 8 and "\n" not in text[: text.find("\0")]
    return (
        control_count > len(text) / 50
        or garbage_count > max(len(text) / 4, 32)
        or starts_with_zeros
    )
