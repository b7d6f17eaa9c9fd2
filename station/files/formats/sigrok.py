"""sigrok's sessions (.sr): a ZIP archive with an INI file ``metadata``, and samples in chunks.

A logic sample is ``unitsize`` bytes, with a bit for each pin. These samples are unpacked a piece at
a time, and only their edges are kept. If the user names channels, only those pins are read.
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
    require_at_most,
)
from station.files.formats.samples import alternating_polarity
from station.files.options import Options, pick_channels

_CHUNK_BYTES = 1 << 20  # that are unpacked at a time
_MAX_METADATA_BYTES = 1 << 20


def read_archive(archive: zipfile.ZipFile, options: Options) -> Contents:
    """Read the pins and the analog channels of a session."""
    options.refuse("a sigrok session", "unit", "intervals")
    metadata = _metadata(archive)
    rate = options.sample_rate or _sample_rate(metadata)
    contents = Contents("sigrok session")
    source = "--sample-rate" if options.sample_rate else "the metadata"
    contents.note_source(f"samples at {format_si(rate, 'Hz')}, by {source}")
    probes = _channel_names(metadata, "probe")
    analog = _channel_names(metadata, "analog")
    logic = _members(archive, metadata.get("capturefile", "logic-1"))
    if logic:
        width = _sample_bytes(metadata)
        pin_names = {number - 1: name for number, name in probes.items() if 0 < number <= 8 * width}
        pin_names = pin_names or {bit: str(bit) for bit in range(8 * width)}
        # A fast clock on a channel that is not wanted must not fill the memory.
        with suppress(InputError):
            wanted = pick_channels(options.channel, [*pin_names.values(), *analog.values()])
            pin_names = {
                bit: name for bit, name in pin_names.items() if name in wanted or not wanted
            }
        for bit, events in _edges(archive, logic, width, list(pin_names), 1 / rate).items():
            contents.pins[contents.unique_name(pin_names[bit])] = events

    parts = {number: _members(archive, f"analog-1-{number}") for number in analog}
    size = sum(member.file_size for members in parts.values() for member in members)
    require_at_most(4 * size, MAX_UNPACKED_BYTES, "bytes of analog samples with their times")
    for number, members in parts.items():
        if data := b"".join(_whole_samples(archive, members, 4)):
            values = np.frombuffer(data, "<f4").astype(float)
            contents.note_source(scale="as written, in V")
            contents.add_trace(analog[number], np.arange(len(values)) / rate, values)
    if not (contents.pins or contents.traces):
        raise InputError("It is a sigrok session with no samples. Capture it again.")
    return contents


def _metadata(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the first value of each key, which is that of the first device.

    Old versions indent their lines at will, which an INI parser would misread.
    """
    require_at_most(archive.getinfo("metadata").file_size, _MAX_METADATA_BYTES, "bytes of metadata")
    keys: dict[str, str] = {}
    for line in archive.read("metadata").decode(errors="replace").splitlines():
        key, _, value = line.partition("=")
        keys.setdefault(key.strip().lower(), value.strip())
    return keys


def _sample_rate(keys: dict[str, str]) -> float:
    with suppress(InputError):
        if 1e-9 < (rate := parse_si(keys.get("samplerate", ""))) < 1e18:
            return rate
    raise InputError("This sigrok session states no sample rate. Give it with --sample-rate.")


def _sample_bytes(keys: dict[str, str]) -> int:
    stated = keys.get("unitsize", "")
    if not (re.fullmatch(r"\d{1,3}", stated) and 0 < 8 * int(stated) <= MAX_COLUMNS):
        raise InputError("Its metadata has no usable unitsize. Save the session again.")
    return int(stated)


def _channel_names(keys: dict[str, str], prefix: str) -> dict[int, str]:
    """Return the names under keys such as ``probe1``, by their numbers in rising order."""
    names = []
    for key, name in keys.items():
        if match := re.fullmatch(rf"{prefix}(\d{{1,3}})", key):
            names.append((int(match[1]), name or match[1]))
    return dict(sorted(names))


def _members(archive: zipfile.ZipFile, stem: str) -> list[zipfile.ZipInfo]:
    """Return the chunks ``stem-1``, ``stem-2``, ... in order. A lone one may have no number."""
    pattern = re.compile(rf"{re.escape(stem)}(?:-(\d{{1,9}}))?")
    members = {}
    for member in archive.infolist():
        if match := pattern.fullmatch(member.filename):
            members[int(match[1] or 1)] = member
    first = 0 if 0 in members else 1
    for number in range(first, first + len(members)):
        if number not in members:
            raise InputError(f"Its chunk {stem}-{number} is missing. Save the session again.")
    return [members[number] for number in sorted(members)]


def _whole_samples(
    archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], width: int
) -> Iterator[bytes]:
    """Yield the members' bytes in pieces of whole samples. A sample may straddle two members."""
    rest = b""
    for member in members:
        with archive.open(member) as file:
            while data := file.read(_CHUNK_BYTES):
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
    """Return the edges of each of ``bits``, in samples that are ``width`` bytes wide."""
    size = sum(member.file_size for member in members)
    require_at_most(size, MAX_LOGIC_BYTES, "bytes of logic samples")
    masks: dict[int, dict[int, int]] = {}  # for each byte of a sample, the mask of each bit in it
    for bit in bits:
        masks.setdefault(bit // 8, {})[bit] = 1 << (bit % 8)
    edge_ticks: dict[int, list[Ints]] = {bit: [np.zeros(0, np.int64)] for bit in bits}
    first_sample = last_sample = b""
    samples_done = edge_count = 0
    for data in _whole_samples(archive, members, width):
        if not first_sample:
            first_sample = last_sample = data[:width]
        # With the sample before it in front, an edge at the start of a piece is found too.
        samples = np.frombuffer(last_sample + data, np.uint8).reshape(-1, width)
        for byte, bit_masks in masks.items():
            flipped = (samples[1:, byte] ^ samples[:-1, byte]) & sum(bit_masks.values())
            changes = np.flatnonzero(flipped != 0)
            flips = flipped[changes]
            for bit, mask in bit_masks.items():
                ticks = changes[(flips & mask) != 0]
                if len(ticks):
                    edge_ticks[bit].append(ticks + samples_done)
                    edge_count += len(ticks)
        if edge_count > MAX_EDGES:
            raise InputError(
                f"It has more edges than the limit of {MAX_EDGES:,}. "
                "Pick one --channel, or save a shorter part."
            )
        samples_done += len(samples) - 1
        last_sample = data[-width:]
    if not first_sample:
        return {}

    edges = {}
    for bit in bits:
        ticks = np.concatenate(edge_ticks.pop(bit))
        starts_high = bool(first_sample[bit // 8] & (1 << (bit % 8)))
        edges[bit] = Events(ticks, tick, alternating_polarity(len(ticks), starts_high))
    return edges
