"""sigrok's sessions (.sr). Logic samples are unpacked a chunk at a time; only edges are kept.

With a channel named, only that pin's edges are kept.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from firmware_interface.model import Events, Ints, format_si, parse_si
from firmware_interface.support.errors import InputError, warn
from station.files.contents import (
    MAX_COLUMNS,
    MAX_EDGES,
    MAX_LOGIC_BYTES,
    MAX_UNPACKED_BYTES,
    Contents,
    require_within,
)
from station.files.options import Options, chosen

_CHUNK = 1 << 20  # bytes
_MAX_METADATA = 1 << 20


def read_archive(archive: zipfile.ZipFile, options: Options) -> Contents:
    options.refuse("a sigrok session", "unit", "intervals")
    keys = _metadata(archive)
    rate = options.sample_rate or _rate(keys)
    contents = Contents("sigrok session")
    source = "--sample-rate" if options.sample_rate else "the metadata"
    contents.explain(f"samples at {format_si(rate, 'Hz')}, by {source}")
    probes = _numbered(keys, "probe")
    analog = _numbered(keys, "analog")
    logic = _members(archive, keys.get("capturefile", "logic-1"))
    if logic:
        width = int(keys["unitsize"]) if re.fullmatch(r"\d{1,3}", keys.get("unitsize", "")) else 0
        if not 0 < 8 * width <= MAX_COLUMNS:
            raise InputError("Its metadata has no usable unitsize. Save the session again.")
        bits = {number - 1: name for number, name in probes.items() if 0 < number <= 8 * width}
        bits = bits or {bit: str(bit) for bit in range(8 * width)}
        # A fast clock on a channel that is not wanted must not fill the memory.
        with suppress(InputError):
            wanted = chosen(options.channel, [*bits.values(), *analog.values()])
            bits = {bit: name for bit, name in bits.items() if name in wanted or not wanted}
        for bit, events in _edges(archive, logic, width, list(bits), 1 / rate).items():
            contents.pins[contents.free_name(bits[bit])] = events

    parts = {number: _members(archive, f"analog-1-{number}") for number in analog}
    size = sum(member.file_size for members in parts.values() for member in members)
    require_within(4 * size, MAX_UNPACKED_BYTES, "bytes of analog samples with their times")
    for number, members in parts.items():
        if data := b"".join(_pieces(archive, members, 4)):
            values = np.frombuffer(data, "<f4").astype(float)
            contents.explain(scale="as written, in V")
            contents.add_trace(analog[number], np.arange(len(values)) / rate, values)
    if not (contents.pins or contents.traces):
        raise InputError("It is a sigrok session with no samples. Capture it again.")
    return contents


def _metadata(archive: zipfile.ZipFile) -> dict[str, str]:
    """The first device's keys. Old versions indent at will, which an INI parser misreads."""
    require_within(archive.getinfo("metadata").file_size, _MAX_METADATA, "bytes of metadata")
    keys: dict[str, str] = {}
    for line in archive.read("metadata").decode(errors="replace").splitlines():
        key, _, value = line.partition("=")
        keys.setdefault(key.strip().lower(), value.strip())
    return keys


def _rate(keys: dict[str, str]) -> float:
    with suppress(InputError):
        if 1e-9 < (rate := parse_si(keys.get("samplerate", ""))) < 1e18:
            return rate
    raise InputError("This sigrok session states no sample rate. Give it with --sample-rate.")


def _numbered(keys: dict[str, str], word: str) -> dict[int, str]:
    found = ((re.fullmatch(rf"{word}(\d{{1,3}})", key), name) for key, name in keys.items())
    return dict(sorted((int(match[1]), name or match[1]) for match, name in found if match))


def _members(archive: zipfile.ZipFile, stem: str) -> list[zipfile.ZipInfo]:
    pattern = re.compile(rf"{re.escape(stem)}(?:-(\d{{1,9}}))?")
    found = ((pattern.fullmatch(member.filename), member) for member in archive.infolist())
    members = {int(match[1] or 1): member for match, member in found if match}
    first = min(members, default=1)
    for number in range(min(first, 1), min(first, 1) + len(members)):
        if number not in members:
            raise InputError(f"Its chunk {stem}-{number} is missing. Save the session again.")
    return [members[number] for number in sorted(members)]


def _pieces(
    archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], width: int
) -> Iterator[bytes]:
    """The members' bytes in whole samples, which may straddle two members."""
    rest = b""
    for member in members:
        with archive.open(member) as file:
            while data := file.read(_CHUNK):
                data = rest + data
                whole = len(data) - len(data) % width
                rest = data[whole:]
                if whole:
                    yield data[:whole]
    if rest:
        warn("The session ends within a sample, which is left out.")


def _edges(
    archive: zipfile.ZipFile,
    members: list[zipfile.ZipInfo],
    width: int,
    bits: list[int],
    tick: float,
) -> dict[int, Events]:
    require_within(sum(own.file_size for own in members), MAX_LOGIC_BYTES, "bytes of logic samples")
    masks: dict[int, int] = {}
    for bit in bits:
        masks[bit // 8] = masks.get(bit // 8, 0) | 1 << bit % 8
    found: dict[int, list[Ints]] = {bit: [np.zeros(0, np.int64)] for bit in bits}
    first = last = b""
    done = count = 0
    for data in _pieces(archive, members, width):
        first = first or data[:width]
        samples = np.frombuffer((last or first) + data, np.uint8).reshape(-1, width)
        for byte, mask in masks.items():
            flipped = (samples[1:, byte] ^ samples[:-1, byte]) & mask
            places = np.flatnonzero(flipped != 0)
            flips = flipped[places]
            for bit in bits:
                if bit // 8 == byte and len(own := places[flips & 1 << bit % 8 != 0]):
                    found[bit].append(own + done)
                    count += len(own)
        if count > MAX_EDGES:
            raise InputError(
                f"It has more edges than the limit of {MAX_EDGES:,}. "
                "Pick one --channel, or save a shorter part."
            )
        done, last = done + len(samples) - 1, data[-width:]

    edges = {}
    for bit in bits if first else ():
        ticks = np.concatenate(found.pop(bit))
        polarity = np.ones(len(ticks), np.int8)
        polarity[1 - (first[bit // 8] >> bit % 8 & 1) :: 2] = -1
        edges[bit] = Events(ticks, tick, polarity)
    return edges
