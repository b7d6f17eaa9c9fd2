"""Oscilloscopes in software, after their makers' manuals. They share no code with the drivers.

Each knows only its own commands, and wakes as another user left it: running, with peak detection,
the second channel off, the first one inverted and coupled for AC, and set to hand over the screen.
"""

import re
import socket
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress

import numpy as np


def spelled(spelling, text):
    """Return whether each word of ``text`` is the short or the long form of that in ``spelling``.

    A spelling is written as in the manuals, such as ``:WAVeform:DATA``.
    """
    words = text.upper().strip(":").split(":")
    forms = [(re.sub("[a-z]", "", word), word.upper()) for word in spelling.strip(":").split(":")]
    return len(words) == len(forms) and all(
        word in allowed for word, allowed in zip(words, forms, strict=True)
    )


def block(data, digits=9):
    return b"#%d%0*d%b" % (digits, digits, len(data), data)


class SoftwareOscilloscope:
    """``signals`` has a function for each channel, from a record's number and times to volts.

    Attributes:
        trigger: ``comes`` by itself, only when ``forced``, or ``never``.
        spoil: For the blocks to come, what goes wrong: None, ``fewer`` points, or ``cut`` off.
        records: The codes of each record that it has taken, by channel.
        errors: The commands that it has refused.
    """

    identity = ""
    defaults = {}  # noqa: RUF012
    per_channel = {}  # noqa: RUF012
    ending = b"\n"  # of a block
    stale_polls = 0  # after arming, for which it still says that it is stopped
    codes_a_division, code_range = 25, (-128, 127)

    def __init__(self, signals, points=300_000, step=1e-7, identity=None, channels=4):
        self.signals, self.points, self.step, self.channels = signals, points, step, channels
        self.identity = identity or self.identity
        self.settings = dict(self.defaults)
        for n in range(1, channels + 1):
            for name, (first, others) in self.per_channel.items():
                self.settings[name.format(n)] = first if n == 1 else others
        self.per_division, self.centre = {1: 0.25, 2: 1.0, 3: 1.0}, {1: 0.1, 2: 1.6, 3: 1.6}
        self.trigger, self.spoil, self.records, self.errors = "comes", [], [], []
        self.running, self.single, self.plugged = True, False, True
        self._polls = 0

    def respond(self, message):
        """Return the reply to one line, with its ending, or None."""
        header, _, value = message.decode().strip().partition(" ")
        if header == "*IDN?":
            return f"{self.identity}\n".encode()
        try:
            reply = self._run(header, value)
        except (KeyError, ValueError):
            return self.errors.append(message.decode().strip())
        return f"{reply}\n".encode() if isinstance(reply, str | int | float) else reply

    @contextmanager
    def served(self):
        """Serve on a loopback socket, and yield the VISA resource."""

        def converse(connection, *_):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError), connection.makefile("rb") as lines:
                for line in lines:
                    if not self.plugged:
                        return
                    connection.sendall(self.respond(line) or b"")

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), converse) as server:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
            try:
                yield f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
            finally:
                server.shutdown()

    def volts(self, record, channel):
        """Return the volts that a record's codes stand for."""
        code = self.per_division[channel] / self.codes_a_division
        return self.records[record][channel] * code + self.centre[channel]

    def _run(self, header, value):
        for spelling, action in self.commands().items():
            if spelled(spelling.removesuffix("?"), header.removesuffix("?")) and (
                spelling.endswith("?") == header.endswith("?")
            ):
                return self.with_header(spelling, action(value))
        (name,) = (name for name in self.settings if spelled(name, header.removesuffix("?")))
        if header.endswith("?"):
            return self.with_header(name, self.settings[name])
        return self.set(name, value.upper())

    def set(self, name, value):
        if "SOU" in name and int(value[-1]) > self.channels:
            raise ValueError("no such channel")
        is_switch = self.settings[name] in ("0", "1")
        self.settings[name] = {"ON": "1", "OFF": "0"}.get(value, value) if is_switch else value

    def with_header(self, spelling, reply):
        return reply

    def is_set(self, name, *starts):
        return self.settings[name].startswith(starts)

    def start(self, single):
        self.running, self.single, self._polls = True, single, 0

    def stop(self):
        self.running = False

    def force(self):
        if self.running and self.single and self.trigger != "never":
            self._capture()

    def seems_to_run(self):
        """Return the status that a poll sees. Each poll is a step in time, in place of a clock."""
        self._polls += 1
        if self.running and self.single:
            if self._polls <= self.stale_polls:
                return False
            if self.trigger == "comes" and self._polls > self.stale_polls + 1:
                self._capture()
        return self.running

    def _capture(self):
        time, record = np.arange(self.points) * self.step, {}
        for n, signal in self.signals.items():
            is_on, is_direct, is_upright, is_plain = self.state_of(n)
            volts = signal(len(self.records), time)
            volts = (volts - (0 if is_direct else volts.mean())) * (1 if is_upright else -1)
            codes = (volts - self.centre[n]) / self.per_division[n] * self.codes_a_division
            codes[::2] += 0 if is_plain else self.codes_a_division / 2
            if is_on:
                record[n] = np.clip(np.rint(codes), *self.code_range).astype(int)
        self.records.append(record)
        self.running = False

    def stored_codes(self, source):
        """Return the stopped record's codes. While a trigger is awaited, a query gets no reply."""
        if self.running or not self.records:
            raise ValueError("no record")
        return self.records[-1][int(source[-1])]

    def block_reply(self, codes, layout, prefix=b"", digits=9):
        """Return the block that carries ``codes``, spoilt if ``spoil`` says so."""
        data, fault = codes.astype(layout).tobytes(), self.spoil.pop(0) if self.spoil else None
        if fault == "fewer":
            data = data[: len(data) // 4 * 2]
        reply = prefix + block(data, digits) + self.ending
        return reply[: len(reply) // 2] if fault == "cut" else reply


class Rigol(SoftwareOscilloscope):
    """Windows of up to 250,000 bytes that count from 1, and an origin in codes."""

    identity = "RIGOL TECHNOLOGIES,DS1104Z,DS1ZA000000001,00.04.04.SP3"
    defaults = {  # noqa: RUF012
        ":TIMebase:MODE": "MAIN", ":ACQuire:TYPE": "PEAK", ":TRIGger:SWEep": "AUTO",
        ":WAVeform:SOURce": "CHAN1", ":WAVeform:MODE": "NORM", ":WAVeform:FORMat": "ASC",
        ":WAVeform:STARt": "1", ":WAVeform:STOP": "1200",
    }  # fmt: skip
    per_channel = {  # noqa: RUF012
        ":CHANnel{}:DISPlay": ("1", "0"),
        ":CHANnel{}:COUPling": ("AC", "DC"),
        ":CHANnel{}:INVert": ("1", "0"),
    }
    stale_polls, middle, code_range, form, layout = 3, 127, (-127, 128), "BYTE", "u1"

    def commands(self):
        return {
            ":RUN": lambda _: self.start(self.is_set(":TRIGger:SWEep", "SING")),
            ":STOP": lambda _: self.stop(),
            ":SINGle": lambda _: self.set(":TRIGger:SWEep", "SING") or self.start(True),
            ":TFORce": lambda _: self.force(),
            ":TRIGger:STATus?": lambda _: "WAIT" if self.seems_to_run() else "STOP",
            ":TIMebase:SCALe?": lambda _: f"{self.points * self.step / 12:e}",
            ":ACQuire:MDEPth?": lambda _: f"{self.points:.4E}",
            ":WAVeform:PREamble?": lambda _: self.preamble(),
            ":WAVeform:DATA?": lambda _: self.data(),
        }

    def state_of(self, n):
        """Return whether a channel is on, DC-coupled, not inverted, and plainly sampled."""
        asked = (("DISPlay", "1"), ("COUPling", "DC"), ("INVert", "0"))
        channel_state = [self.is_set(f":CHANnel{n}:{name}", value) for name, value in asked]
        return *channel_state, self.is_set(":ACQuire:TYPE", "NORM")

    def memory(self):
        codes = self.stored_codes(self.settings[":WAVeform:SOURce"])
        return codes if self.is_set(":WAVeform:MODE", "RAW") else codes[:: len(codes) // 1200]

    def preamble(self):
        n, points = int(self.settings[":WAVeform:SOURce"][-1]), len(self.memory())
        code, mode = self.per_division[n] / self.codes_a_division, 2 * (points == self.points)
        across = f"{self.step * self.points / points:e},{-self.step * self.points / 2:e},0"
        up = f"{code:e},{round(-self.centre[n] / code)},{self.middle}"
        return f"{int(self.form == 'WORD')},{mode},{points},1,{across},{up}"

    def data(self):
        first, last = (int(self.settings[f":WAVeform:{end}"]) for end in ("STARt", "STOP"))
        size = (last - first + 1) * np.dtype(self.layout).itemsize
        if first < 1 or size > 250_000 or not self.is_set(":WAVeform:FORMat", self.form):
            raise ValueError("beyond one reading")
        return self.block_reply(self.memory()[first - 1 : last] + self.middle, self.layout)


class RigolDho(Rigol):
    identity = "RIGOL TECHNOLOGIES,DHO804,DHO8A000000001,00.01.02"
    middle, code_range, form, layout = 32768, (-32768, 32752), "WORD", "<u2"
    codes_a_division = 7500


class Keysight(Rigol):
    """An origin in volts, codes that mark clipping, and silence after ``:DIGitize``."""

    identity = "KEYSIGHT TECHNOLOGIES,DSO-X 3024T,MY50000001,07.50.2021102830"
    defaults = {  # noqa: RUF012
        ":TIMebase:MODE": "WIND", ":ACQuire:TYPE": "PEAK", ":WAVeform:SOURce": "CHAN1",
        ":WAVeform:FORMat": "BYTE", ":WAVeform:UNSigned": "0", ":WAVeform:BYTeorder": "LSBF",
        ":WAVeform:POINts:MODE": "NORM", ":WAVeform:POINts": "1000",
    }  # fmt: skip
    stale_polls, code_range, digitizing, holes = 0, (-127, 127), False, slice(0)

    def commands(self):
        return {
            ":RUN": lambda _: self.start(False),
            ":STOP": lambda _: self.stop(),
            ":SINGle": lambda _: self.start(True),
            ":DIGitize": lambda _: vars(self).update(digitizing=True) or self.start(True),
            ":TRIGger:FORCe": lambda _: self.force(),
            ":OPERegister:CONDition?": lambda _: f"{4096 + 8 * self.seems_to_run():+}",
            ":TIMebase:SCALe?": lambda _: f"{self.points * self.step / 10:+.1E}",
            ":WAVeform:PREamble?": lambda _: self.preamble(),
            ":WAVeform:DATA?": lambda _: self.data(),
        }

    def respond(self, message):
        self.digitizing = self.digitizing and self.seems_to_run()
        return None if self.digitizing else super().respond(message)

    def memory(self):
        codes, most = self.stored_codes(self.settings[":WAVeform:SOURce"]), 62_500
        if self.is_set(":WAVeform:POINts:MODE", "RAW") and self.is_set(":TIMebase:MODE", "MAIN"):
            most = len(codes)
        return codes[:: -(-len(codes) // min(most, int(self.settings[":WAVeform:POINts"])))]

    def preamble(self):
        n, points = int(self.settings[":WAVeform:SOURce"][-1]), len(self.memory())
        across = f"{self.step * self.points / points:+.8E},-1.50000000E-02,+0"
        up = f"{self.per_division[n] / 25 / 256:+.8E},{self.centre[n]:+.8E},+32768"
        return f"+1,+0,{points:+},+1,{across},{up}"

    def data(self):
        if not self.is_set(":WAVeform:FORMat", "WORD"):
            raise ValueError("only words are written here")
        words = 256 * (self.memory() + 128 * self.is_set(":WAVeform:UNSigned", "1"))
        words[self.holes] = 0
        order = ">" if self.is_set(":WAVeform:BYTeorder", "MSBF") else "<"
        return self.block_reply(words % 65536, f"{order}u2", digits=8)


class Siglent(SoftwareOscilloscope):
    """Headers and units, a register that reading clears, and two newlines after a block."""

    identity = "Siglent Technologies,SDS1104X-E,SDSMMEBX000001,8.2.6.1.37R9"
    defaults = {"ACQW": "PEAK_DETECT", "WFSU": "SP,4,NP,1000,FP,0", "TRMD": "AUTO"}  # noqa: RUF012
    per_channel = {  # noqa: RUF012
        "C{}:TRAce": ("ON", "OFF"),
        "C{}:CPL": ("A1M", "D1M"),
        "C{}:INVS": ("ON", "OFF"),
    }
    ending, headers, _reported = b"\n\n", True, -1

    def commands(self):
        unit = (lambda text: text) if self.headers else (lambda _: "")
        commands = {
            "ARM": lambda _: self.set("TRMD", "SINGLE"),
            "STOP": lambda _: self.set("TRMD", "STOP"),
            "FRTR": lambda _: self.force(),
            "INR?": lambda _: self.register(),
            "TDIV?": lambda _: f"{self.points * self.step / 14:.2E}{unit('S')}",
            "SARA?": lambda _: f"{1e-6 / self.step:.1f}MSa/s" if self.headers else 1 / self.step,
            "SANU?": lambda source: f"{len(self.stored_codes(source)):.2E}{unit('pts')}",
        }
        for n in self.signals:
            commands[f"C{n}:VDIV?"] = lambda _, n=n: f"{self.per_division[n]:.2E}{unit('V')}"
            commands[f"C{n}:OFST?"] = lambda _, n=n: f"{-self.centre[n]:.2E}{unit('V')}"
            commands[f"C{n}:WF?"] = lambda part, n=n: self.data(n, part)
        return commands

    def with_header(self, spelling, reply):
        if not self.headers or reply is None:
            return reply
        header = re.sub("[a-z?]", "", spelling)
        return f"{header} ".encode() + reply if isinstance(reply, bytes) else f"{header} {reply}"

    def set(self, name, value):
        super().set(name, value)
        if name == "TRMD":
            self.stop() if value == "STOP" else self.start(value == "SINGLE")

    def register(self):
        self.seems_to_run()
        is_new, self._reported = len(self.records) > self._reported, len(self.records)
        return 8192 + is_new

    def state_of(self, n):
        asked = (("TRAce", "ON"), ("CPL", "D"), ("INVS", "OFF"))
        return *(self.is_set(f"C{n}:{k}", v) for k, v in asked), self.is_set("ACQW", "SAMPLING")

    def data(self, n, part):
        _, stride, _, count, _, first = self.settings["WFSU"].split(",")
        codes = self.stored_codes(f"C{n}")[int(first) :: int(stride) or 1][: int(count) or None]
        return self.block_reply(codes, "i1", {"DAT2": b"DAT2,"}[part])


class SiglentHd(Rigol):
    """A binary preamble that leaves out the probe, and pages that count from 0."""

    identity = "Siglent Technologies,SDS824X HD,SDS08A00000001,3.8.12.1.1.3.8"
    defaults = {  # noqa: RUF012
        ":ACQuire:TYPE": "PEAK", ":TRIGger:MODE": "AUTO", ":WAVeform:SOURce": "C1",
        ":WAVeform:STARt": "0", ":WAVeform:POINt": "0", ":WAVeform:INTerval": "10",
        ":WAVeform:WIDTh": "BYTE", ":WAVeform:BYTeorder": "MSB",
    }  # fmt: skip
    per_channel = {  # noqa: RUF012
        ":CHANnel{}:SWITch": ("ON", "OFF"),
        ":CHANnel{}:COUPling": ("AC", "DC"),
        ":CHANnel{}:INVert": ("ON", "OFF"),
    }
    ending, codes_a_division, code_range, bits = b"\n\n", 7680, (-32768, 32752), 16
    probe, page = 10, 125_000

    def commands(self):
        return {
            ":TRIGger:RUN": lambda _: self.start(self.is_set(":TRIGger:MODE", "SING")),
            ":TRIGger:STOP": lambda _: self.stop(),
            ":TRIGger:STATus?": lambda _: "Ready" if self.seems_to_run() else "Stop",
            ":TIMebase:SCALe?": lambda _: f"{self.points * self.step / 10:.2E}",
            ":ACQuire:POINts?": lambda _: f"{self.points:.2E}",
            ":WAVeform:MAXPoint?": lambda _: self.page,
            ":WAVeform:PREamble?": lambda _: self.preamble(),
            ":WAVeform:DATA?": lambda _: self.data(),
        }

    def set(self, name, value):
        super().set(name, value)
        if name == ":TRIGger:MODE":
            self.force() if value == "FTRIG" else self.start(value.startswith("SING"))

    def state_of(self, n):
        asked = (("SWITch", "ON"), ("COUPling", "DC"), ("INVert", "OFF"))
        channel_state = [self.is_set(f":CHANnel{n}:{name}", value) for name, value in asked]
        return *channel_state, self.is_set(":ACQuire:TYPE", "NORM")

    def preamble(self):
        n, descriptor = int(self.settings[":WAVeform:SOURce"][-1]), bytearray(346)
        descriptor[:8] = b"WAVEDESC"
        scale, offset = self.per_division[n] / self.probe, -self.centre[n] / self.probe
        struct.pack_into("<3f", descriptor, 0x9C, scale, offset, self.codes_a_division)
        struct.pack_into("<h", descriptor, 0xAC, self.bits)
        struct.pack_into("<f", descriptor, 0xB0, self.step)
        struct.pack_into("<f", descriptor, 0x148, self.probe)
        return block(descriptor) + b"\n"

    def data(self):
        first, count, stride = (
            int(self.settings[f":WAVeform:{name}"]) for name in ("STARt", "POINt", "INTerval")
        )
        codes = self.stored_codes(self.settings[":WAVeform:SOURce"])[first::stride]
        codes = codes[: min(count or self.page, self.page)]
        if self.is_set(":WAVeform:WIDTh", "BYTE"):
            return self.block_reply(codes >> (self.bits - 8), "i1")
        order = "<" if self.is_set(":WAVeform:BYTeorder", "LSB") else ">"
        return self.block_reply(codes << (16 - self.bits), f"{order}i2")


class SiglentPlus(SiglentHd):
    identity = "Siglent Technologies,SDS2104X Plus,SDS2PA00000001,5.4.0.1.5.2R2"
    codes_a_division, code_range, bits = 30, (-128, 127), 8


class Tektronix(SoftwareOscilloscope):
    """Long headers on every reply, a stop that must be set, and an ``*OPC?`` that waits."""

    identity = "TEKTRONIX,MDO3024,C000001,CF:91.1CT FV:v1.30"
    defaults = {  # noqa: RUF012
        "ACQuire:MODe": "PEAKDETECT", "ACQuire:STOPAfter": "RUNSTOP", "DATa:SOUrce": "CH1",
        "DATa:ENCdg": "ASCII", "DATa:STARt": "50", "DATa:STOP": "1000",
    }  # fmt: skip
    per_channel = {  # noqa: RUF012
        "SELect:CH{}": ("1", "0"),
        "CH{}:COUPling": ("AC", "DC"),
        "CH{}:INVert": ("1", "0"),
    }
    preamble, position = "WFMOutpre", 12  # codes by which the trace is moved on the screen
    width = "WFMOutpre:BYT_Nr"  # the only name that a DPO7000 has for it

    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.settings[self.width] = "+1"

    def commands(self):
        def field(value):
            return lambda _: f"{value(int(self.settings['DATa:SOUrce'][-1])):.6E}"

        fields = {
            "XINcr": lambda n: self.step,
            "XZEro": lambda n: -0.015,
            "YMUlt": lambda n: self.per_division[n] / 25 / 256,
            "YOFf": lambda n: 256 * self.position,
            "YZEro": lambda n: self.centre[n] + self.position * self.per_division[n] / 25,
        }
        return {
            "ACQuire:STATE": self.run_or_stop,
            "ACQuire:STATE?": lambda _: int(self.seems_to_run()),
            "*OPC?": lambda _: None if self.single and self.seems_to_run() else 1,
            "TRIGger": lambda word: {"FORC": self.force}[word[:4]](),
            "HORizontal:SCAle?": lambda _: f"{self.points * self.step / 10:.4E}",
            "HORizontal:RECOrdlength?": lambda _: self.points,
            "CURVe?": lambda _: self.data(),
            **{f"{self.preamble}:{name}?": field(value) for name, value in fields.items()},
        }

    def run_or_stop(self, word):
        is_single = self.is_set("ACQuire:STOPAfter", "SEQ")
        self.start(is_single) if word in ("RUN", "ON", "1") else self.stop()

    def with_header(self, spelling, reply):
        if reply is None or spelling.startswith("*"):
            return reply
        header = f":{spelling.upper().removesuffix('?')} "
        return header.encode() + reply if isinstance(reply, bytes) else f"{header}{reply}"

    def state_of(self, n):
        asked = ((f"SELect:CH{n}", "1"), (f"CH{n}:COUPling", "DC"), (f"CH{n}:INVert", "0"))
        return *(self.is_set(*setting) for setting in asked), self.is_set("ACQuire:MODe", "SAM")

    def data(self):
        if not (self.is_set("DATa:ENCdg", "RIB") and self.is_set(self.width, "2")):
            raise ValueError("only signed words are written here")
        first, last = int(self.settings["DATa:STARt"]), int(self.settings["DATa:STOP"])
        codes = self.stored_codes(self.settings["DATa:SOUrce"])[first - 1 : last]
        codes = codes[:: int(self.settings.get("DATa:RESample", 1))]
        if self.settings.get("DATa:RESOlution") == "REDUCED":
            codes = codes[::100]
        return self.block_reply(256 * codes, ">i2", digits=len(str(2 * len(codes))))


class TektronixTds(Tektronix):
    identity, preamble = "TEKTRONIX,TDS 2024C,C000001,CF:91.1CT FV:v24.26", "WFMPre"
    width = "DATa:WIDth"


class TektronixMso(Tektronix):
    identity = "TEKTRONIX,MSO44B,C000001,CF:91.1CT FV:2.10.5"
    defaults = Tektronix.defaults | {"DATa:RESample": "4"}


class Tektronix2000(Tektronix):
    identity = "TEKTRONIX,DPO2024B,C000001,CF:91.1CT FV:v1.56"
    defaults = Tektronix.defaults | {
        "DATa:RESOlution": "REDUCED",
        "DATa:COMPosition": "COMPOSITE_YT",
    }


FAMILIES = (
    Rigol, RigolDho, Keysight, Siglent, SiglentHd, SiglentPlus, Tektronix, TektronixTds,
    Tektronix2000, TektronixMso,
)  # fmt: skip
