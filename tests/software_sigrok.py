"""A stand-in for sigrok-cli with USB analyzers, after the source of sigrok-cli and libsigrok.

Run as a program, it takes a JSON file of the analyzers on the bus, and then sigrok-cli's arguments.
Each analyzer has a ``driver``, a USB ``address``, whether it has its ``firmware``, and a ``period``
in samples, with which its first pin toggles.
"""

import json
import select
import sys
from pathlib import Path

_STREAMS, _SWITCHED = "continuous: on, off", "continuous: on, off (current)"
_COUNTS = "limit_samples: 0 (current)"
# The name, the channels' prefix, the bytes of a sample, and the options.
DRIVERS = {
    "fx2lafw": ("Saleae Logic", "D", 1, [_STREAMS, _COUNTS]),
    "dreamsourcelab-dslogic": ("DreamSourceLab DSLogic Plus", "", 2, [_SWITCHED, _COUNTS]),
    "kingst-la2016": ("Kingst LA2016", "CH", 2, [_SWITCHED, "Maximum number of samples: 10000"]),
    "saleae-logic-pro": ("Saleae Logic Pro 16", "", 2, [_STREAMS]),
    "hantek-4032l": ("Hantek 4032L", "A", 4, [_COUNTS]),
}


def main(path, *words):
    def argument(name):
        return words[words.index(name) + 1] if name in words else None

    driver, _, conn = argument("-d").partition(":conn=")
    name, prefix, width, options = DRIVERS[driver]
    bus = json.loads(Path(path).read_text())
    matching = [analyzer for analyzer in bus if analyzer["driver"] == driver]
    matching = [analyzer for analyzer in matching if conn in ("", f"1.{analyzer['address']}")]
    for (
        analyzer
    ) in matching:  # a scan uploads the firmware, which gives a new address and serial number
        place, serial = f":conn=1.{analyzer['address']}", "[S/N: Saleae Logic] "
        if not analyzer["firmware"]:
            place = serial = ""
            analyzer.update(firmware=True, address=1 + max(other["address"] for other in bus) % 100)
            Path(path).write_text(json.dumps(bus))
        channels = " ".join(f"{prefix}{n}" for n in range(8 * width))
        if "--scan" in words or ("--show" in words and len(matching) == 1):
            print(f"{driver}{place} - {name} {serial}with {8 * width} channels: {channels}")
    if "--scan" in words:
        return None
    if len(matching) != 1:
        return f"{len(matching)} devices found." if matching else "No devices found."
    if argument("-l") and driver == "fx2lafw":
        place = f"1.{matching[0]['address']} (logical) / usb/1-2 (physical)"
        print(f"sr: fx2lafw: Opened device on {place}, interface 0.", file=sys.stderr)
    if "--show" in words:
        return print("Supported configuration options:", *options, "samplerate", sep="\n    ")
    config = dict(pair.split("=") for pair in argument("-c").split(":"))
    if "continuous" in config and _SWITCHED not in options:
        return "Failed to set device option 'continuous'."
    if "--samples" in words and options == [_STREAMS]:
        return "Failed to configure sample limit."
    if "--continuous" in words and not {_STREAMS, _SWITCHED} & set(options):
        return "This device does not support continuous sampling."
    count = int(argument("--samples") or 0)
    if _SWITCHED in options and (0 < count < 64 or not (count or config.get("continuous") == "on")):
        return None  # its memory holds nothing to send
    if argument("-O") != "binary":
        print(f"libsigrok 0.5.2\nAcquisition with 1/{8 * width} channels at 1 MHz", flush=True)
        return None if count else sys.stdin.read(1) and None
    return stream(path, matching[0], width, count)


def stream(path, analyzer, width, count):
    out, period = sys.stdout.buffer, analyzer["period"]
    cycle = bytes(width * period) + (1).to_bytes(width, "little") * period
    remarks = analyzer["driver"] == "kingst-la2016"
    out.write(b"META samplerate: 1000000\nFRAME-BEGIN\n" * remarks)
    out.write((cycle * count)[: width * count])
    while not count and not select.select([sys.stdin], [], [], 0.01)[0]:
        if analyzer not in json.loads(Path(path).read_text()):
            break  # an unplug ends it without a word
        out.write(cycle * (5000 // period))
        out.flush()
    out.write(b"FRAME-END\n" * remarks)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
