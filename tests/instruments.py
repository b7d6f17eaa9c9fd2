"""Small binary files in instruments' and simulators' formats, written to their descriptions."""

import io
import struct
import zipfile

import h5py
import numpy as np
from nptdms import ChannelObject, TdmsWriter

# Every oscilloscope's file holds these codes, at 20 mV a code from 0.5 V, and 2 µs apart.
CODES = np.array([-100, -100, 90, 100, 100, -90, -100, 10, 100, 100, -100, 13])
VOLTS = 0.02 * CODES + 0.5
TIME = -6e-6 + 2e-6 * np.arange(len(CODES))


def patched(size, order, *fields):
    """Return ``size`` zero bytes with each field, an offset, a layout and values, packed in."""
    data = bytearray(size)
    for offset, layout, *values in fields:
        struct.pack_into(order + layout, data, offset, *values)
    return bytes(data)


def isf(kind=">i2", short=False, name="Ch1", form="Y", x_unit="s"):
    dtype, shift = np.dtype(kind), 128 if "u" in kind else 0
    keys = {
        "BYT_N|R": dtype.itemsize,
        "BN_F|MT": {"i": "RI", "u": "RP", "f": "FP"}[dtype.kind],
        "BYT_O|R": "LSB" if kind[0] == "<" else "MSB",
        "WFI|D": f'"{name}, DC coupling; 2.0V/div"',
        "PT_F|MT": form,
        "XUN|IT": f'"{x_unit}"',
        "XIN|CR": "2.0000E-6",
        "XZE|RO": "-2.0E-6",
        "PT_O|FF": 2,
        "YMU|LT": "20.0E-3",
        "YOF|F": shift - 5,
        "YZE|RO": 0.4,
    }
    spelled = (key.partition("|")[0] if short else key.replace("|", "") for key in keys)
    header = "".join(f"{key} {value};" for key, value in zip(spelled, keys.values(), strict=True))
    data = (CODES + shift).astype(dtype).tobytes()
    start, curve = (":WFMP", ":CURV") if short else (":WFMPRE", ":CURVE")
    return f"{start}:{header}{curve} #3{len(data):03}".encode() + data


def tektronix_wfm(version=3, order="<", frames=1, x_unit=b"s"):
    vertical, horizontal, curve, end = {
        1: (166, 478, 790, 820),
        2: (168, 480, 792, 822),
        3: (168, 488, 808, 838),
    }[version]
    record = np.pad(CODES, 16, constant_values=77).astype(order + "i2").tobytes()
    offsets = (curve + 10, "5I", 0, 32, len(record) - 32, len(record), len(record))
    head = patched(
        end,
        order,
        (0, "H8s", 0x0F0F if order == "<" else 0xF0F0, f":WFM#00{version}".encode()),
        (15, "BI", 2, end + 54 * (frames - 1)),
        (72, "I", frames - 1),
        (122, "i", 2),
        (142, "I", 1),
        (vertical, "ddI20s", 0.02, 0.5, 0, b"V"),
        (horizontal, "ddI20s", 2e-6, -6e-6, len(CODES) + 32, x_unit),
        (curve - 12, "di", 0.25, 1000),
        offsets,
    )
    stamps = b"".join(struct.pack(order + "12xdi", 0.25 + n / 8, 1000) for n in range(1, frames))
    return head + stamps + head[curve:] * (frames - 1) + record * frames + bytes(8)


def keysight(*waveforms, mark=b"AG10", x_unit=2):
    """Return a .bin file. Each waveform is a label, its segment's number, and buffers by kind."""
    size, body = "Q" if mark.endswith(b"03") else "I", b""
    for label, segment, buffers in waveforms:
        start = -6e-6 if mark.startswith(b"AG") else 6e-6
        body += patched(
            140,
            "<",
            (0, "4I", 140, 1, len(buffers), len(CODES)),
            (32, "ddII", 2e-6, start, x_unit, 1),
            (112, "16sdI", label, max(segment - 1, 0) / 8, segment),
        )
        for kind, values in buffers.items():
            data, layout = values.astype("u1" if kind == 6 else "<f4"), "<IHH" + size
            body += struct.pack(layout, struct.calcsize(layout), kind, data.itemsize, data.nbytes)
            body += data.tobytes()
    return mark + struct.pack(f"<{size}I", len(body), len(waveforms)) + body


def lecroy(order="<", width=2, segments=1, source=1, count=None, x_unit=b"S"):
    codes = np.tile(CODES, segments)[:count].astype(f"{order}i{width}")
    stamps = [(number / 8, -6e-6) for number in range(segments)] if segments > 1 else []
    triggers = np.array(stamps, order + "f8").tobytes()
    head = patched(
        346,
        order,
        (0, "16s16sHH", b"WAVEDESC", b"LECROY_2_3", width - 1, order == "<"),
        (36, "7I", 346, 4, 0, len(triggers), 0, 0, codes.nbytes),
        (116, "I", len(codes)),
        (144, "I", segments),
        (156, "ff", 0.02, -0.5),
        (176, "fd8x48s48s", 2e-6, -6e-6, b"V", x_unit),
        (344, "H", source),
    )
    return head + b"note" + triggers + codes.tobytes()


def rigol():
    """Return the file of a DS1000E at 0.5 V a division, shifted by one division."""
    head = patched(
        276,
        "<",
        (0, "H", 0xA5A5),
        (28, "IB", len(CODES), 1),
        (34, "2xih2xfBBBxih", 500_000, -25, 1.0, 0, 1, 0, 500_000, -25),
        (84, "qqfqq", 2_000_000, 6_000_000, 5e5, 2_000_000, 6_000_000),
    )
    return head + (125 - CODES).astype("u1").tobytes()


def spice(flags="real", binary=True, ltspice=False, time=TIME + 6e-6, first="time", stated=None):
    """Return a raw file whose nodes v(a) and v(b) hold `VOLTS` and their negative."""
    header = (
        f"Title: * rc\nDate: today\nPlotname: Analysis\nFlags: {flags}\nNo. Variables: 3\n"
        f"No. Points: {len(time) if stated is None else stated}   \n"
        + "Offset:   1.0e-03\nCommand: Linear Technology Corporation LTspice\n" * bool(ltspice)
        + f"Variables:\n\t0\t{first}\t{first}\n\t1\tv(a)\tvoltage\n\t2\tv(b)\tvoltage\n"
    )
    encoding = ltspice or "ascii"
    if not binary:
        rows = (
            f"{i}\t{t!r}\n\t{v}\n\t{-v}\n"
            for i, (t, v) in enumerate(zip(time.tolist(), VOLTS, strict=True))
        )
        return (header + "Values:\n" + "".join(rows)).encode(encoding)
    kind = "<c16" if "complex" in flags else "<f4" if ltspice and "double" not in flags else "<f8"
    signs = (-1) ** np.arange(len(time)) if ltspice else 1
    columns = [
        (time * signs).astype("<c16" if "complex" in flags else "<f8"),
        VOLTS.astype(kind),
        -VOLTS.astype(kind),
    ]
    parts = columns if "fastaccess" in flags else [np.rec.fromarrays(columns)]
    return (header + "Binary:\n").encode(encoding) + b"".join(array.tobytes() for array in parts)


def tdms(*channels):
    """Return a TDMS file. Each channel is a group, a name, values and properties."""
    file = io.BytesIO()
    with TdmsWriter(file) as writer:
        for half in (slice(0, 5), slice(5, None)):
            writer.write_segment(
                [
                    ChannelObject(group, name, data[half], more)
                    for group, name, data, more in channels
                ]
            )
    return file.getvalue()


def matlab_73(**arrays):
    """Return a MATLAB 7.3 file. A double underscore in a name stands for a structure's dot."""
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as root:
        for name, array in arrays.items():
            data = np.atleast_2d(array).T
            dataset = root.create_dataset(name.replace("__", "/"), data=data, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
            if data.dtype == np.uint32:
                dataset.attrs["MATLAB_class"] = np.bytes_("timeseries")
                dataset.attrs["MATLAB_object_decode"] = np.int32(3)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + file.getvalue()[128:]


def xlsx(**sheets):
    """Return a workbook. Each sheet is a dict of its cells by their place, such as "B2"."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        return f'<c r="{place}"><v>{value}</v></c>'

    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    listed = links = ""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for number, (name, cells) in enumerate(sheets.items(), 1):
            part = f"worksheets/sheet{number}.xml"
            listed += f'<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>'
            links += f'<Relationship Id="r{number}" Type="{office}/worksheet" Target="{part}"/>'
            rows = "".join(
                f"<row>{cell(*place_and_value)}</row>" for place_and_value in cells.items()
            )
            content = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
            archive.writestr(zipfile.ZipInfo(f"xl/{part}"), content)
        book = f'<Relationship Id="r0" Type="{office}/officeDocument" Target="xl/workbook.xml"/>'
        for part, content in {
            "_rels/.rels": f"<Relationships>{book}</Relationships>",
            "xl/workbook.xml": f'<workbook xmlns:r="{office}"><sheets>{listed}</sheets></workbook>',
            "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        }.items():
            archive.writestr(zipfile.ZipInfo(part), content)
    return file.getvalue()


def sheet(headings, *columns, top=1, left="A"):
    """Return a table's cells by their place, for `xlsx`."""
    return {
        f"{chr(ord(left) + place)}{top + row}": value
        for place, (heading, column) in enumerate(zip(headings, columns, strict=True))
        for row, value in enumerate([heading, *np.asarray(column).tolist()])
        if value != ""
    }
