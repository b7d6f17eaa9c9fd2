"""Small files in other programs' formats."""

import io
import struct
import zipfile

import numpy as np

VCD = """$date today $end
$timescale 100
 ps $end
$scope module top $end
$var wire 1 ! out $end
$var wire 1 1 idle $end
$var reg 4 # count [3:0] $end
$var real 64 $ vin $end
$scope module core $end
$var wire 1 ! q [0] $end
$upscope $end
$upscope $end
$enddefinitions $end
#0
$dumpvars x! 01 bxxxx # r0.5 $ $end
#4 0!
#10 1! b1010 #
$comment #3 1! $end
#20
b0 ! r-1.25 $
#30 z!
#40 1!
#50 0! 11 01
#60 1!
"""


def by(save, *arguments, **keywords):
    """The bytes that a library's ``save(file, ...)`` writes."""
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def saleae(version, *chunks):
    """A digital channel from pairs of an initial level and times."""
    data = b"<SALEAE>" + struct.pack("<ii", version, 0) + struct.pack("<Q", len(chunks)) * version
    for initial, times in chunks:
        data += struct.pack("<I", initial) + struct.pack("<d", 1e6) * version
        data += struct.pack("<ddQ", -9, 9, len(times)) + np.asarray(times, "<f8").tobytes()
    return data


def session(samples, width, chunk, packing=zipfile.ZIP_DEFLATED):
    """A sigrok session at 2.5 MHz, with its chunks in the order of their names."""
    probes = "".join(f"probe{bit + 1}=D{bit}\n" for bit in range(8 * width))
    starts = enumerate(range(0, len(samples), chunk), 1)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", packing, compresslevel=1) as archive:
        archive.writestr(
            "metadata",
            f"[device 1]\ncapturefile=logic-1\nsamplerate=2.5 MHz\n{probes}unitsize={width}\n",
        )
        for name, start in sorted((f"logic-1-{number}", start) for number, start in starts):
            archive.writestr(name, samples[start : start + chunk])
    return file.getvalue()
