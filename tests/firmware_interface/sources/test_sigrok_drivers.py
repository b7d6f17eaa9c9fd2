"""``sigrok://`` with what real analyzers' drivers do, and sigrok's demo device does not."""

import json
import sys
import time

import numpy as np
import pytest

from firmware_interface import Block, DeviceError
from firmware_interface.sources import open_source
from firmware_interface.sources.sigrok.formats import Binary
from firmware_interface.support.errors import StationWarning
from tests import software_sigrok

pytestmark = pytest.mark.filterwarnings("error::firmware_interface.support.errors.StationWarning")


def analyzer(driver="fx2lafw", address=7, firmware=True, period=50):
    return {"driver": driver, "address": address, "firmware": firmware, "period": period}


@pytest.fixture
def plug(tmp_path, monkeypatch):
    """Return a function that makes its arguments the analyzers on the bus."""
    if sys.platform == "win32":
        pytest.skip("the stand-in for sigrok-cli is a shell script")
    bus, program = tmp_path / "bus.json", tmp_path / "sigrok-cli"
    script = software_sigrok.__file__
    program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "{script}" "{bus}" "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")

    def put(*analyzers):
        (new := tmp_path / "new.json").write_text(json.dumps(analyzers))
        new.replace(bus)

    return put


def read_until(source, condition):
    blocks, deadline = [source.read()], time.monotonic() + 30
    while not condition(blocks[-1]):
        assert time.monotonic() < deadline
        blocks.append(source.read())
    return Block.concatenate(blocks).events


def periods(address):
    """Return the set of the numbers of samples between edges, over a short run."""
    with open_source(address) as source:
        source.start()
        ticks = [
            read_until(source, lambda block: block.now > 0.02).ticks,
            source.stop().events.ticks,
        ]
    return set(np.diff(np.concatenate(ticks), prepend=0).tolist())


@pytest.mark.parametrize("driver", ["dreamsourcelab-dslogic", "kingst-la2016", "saleae-logic-pro"])
def test_each_driver_that_can_stream_does(plug, driver):
    plug(analyzer(driver))
    assert periods(f"sigrok://{driver}") == {50}


def test_a_driver_that_cannot_stream_is_told_so(plug):
    plug(analyzer("hantek-4032l"))
    with pytest.raises(DeviceError, match=r"Hantek 4032L cannot stream.*\.sr file"):
        open_source("sigrok://hantek-4032l")


@pytest.mark.parametrize("width", [1, 2])
def test_lines_of_text_in_the_samples_give_no_edges_wherever_the_bytes_are_cut(width):
    samples = [np.arange(40 * width, dtype=np.uint8) + 40 * part for part in range(3)]
    lines = b"META samplerate: 1000000\nFRAME-BEGIN\n", b"META limit_samples: 7\n", b"FRAME-END\n"
    data = b"".join(line + part.tobytes() for line, part in zip(lines, samples, strict=True))
    expected = np.concatenate(samples)[::width] >> 1 & 1
    for cut in range(len(data)):
        reader = Binary(width, [1])
        levels = [reader.feed(piece).pins[0] for piece in (data[:cut], data[cut:])]
        assert np.array_equal(np.concatenate(levels), expected)


def test_the_identity_is_the_same_at_the_first_use_and_later(plug):
    plug(analyzer(firmware=False))
    assert open_source("sigrok://fx2lafw").identity == open_source("sigrok://fx2lafw").identity


@pytest.mark.parametrize(
    "other", [analyzer(address=100, period=20), analyzer(address=9, firmware=False, period=20)]
)
def test_the_named_analyzer_is_followed_through_the_upload_of_its_firmware(plug, other):
    plug(analyzer(firmware=False), other)
    assert periods("sigrok://fx2lafw?conn=1.7") == {50}


def test_a_stale_address_takes_the_only_analyzer_and_says_so_but_never_picks_among_two(plug):
    plug(analyzer(address=8))
    with pytest.warns(StationWarning, match="left conn=1.7. The one at 1.8"):
        assert periods("sigrok://fx2lafw?conn=1.7") == {50}
    plug(analyzer(address=8), analyzer(address=10))
    with pytest.raises(DeviceError, match=r"Pick one of 1\.8, 1\.10"):
        open_source("sigrok://fx2lafw?conn=1.7")


def test_the_named_analyzer_is_followed_through_a_replug_and_no_other_taken(plug):
    other = analyzer(address=9, period=20)
    plug(analyzer(), other)
    with open_source("sigrok://fx2lafw?conn=1.7") as source:
        source.start()
        plug(other)
        read_until(source, lambda _: source.trouble == "unplugged")
        plug(other, analyzer(address=12, firmware=False))
        events = read_until(source, lambda block: block.events.gaps)
    assert [gap.cause for gap in events.gaps] == ["unplugged"]
    assert set(np.diff(events.ticks).tolist()) == {50}
