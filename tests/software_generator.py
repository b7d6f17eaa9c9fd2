"""Generators in software, on a loopback socket. Their state outlives any connection.

Each model knows only its own commands, and wakes as another user left it: expecting 50 Ω, and
with every mode that it has switched on.
"""

import re
import socket
import socketserver
import struct
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Model:
    identity: str
    modes: str
    lacks: str = "$^"  # a pattern for the commands that it does not know
    is_siglent: bool = False


_TRUEFORM, _RIGOL, _SIGLENT = "AM FM PM FSK BPSK PWM SUM SWE BURS", "MOD SWE BURS", "MDWV SWWV BTWV"
_SDG_X = f"{_SIGLENT} HARM CMBN"
_NOT_RIGOLS = "FREQ:MODE|SUM:SOUR"
MODELS = {
    "33522B": Model("Agilent Technologies,33522B,MY5,3.05", _TRUEFORM, "APPL|IMP"),
    "EDU33212A": Model("Keysight Technologies,EDU33212A,CN6,K-01.01", _TRUEFORM, "APPL|IMP"),
    "33220A": Model(
        "Agilent Technologies,33220A,MY4,2.02-2.02-22-2",
        "AM FM PM FSK PWM SWE BURS",
        r"APPL|IMP|FREQ:MODE|^(SOUR|OUTP)\d",
    ),
    **{
        name: Model(f"Rigol Technologies,{name},DG0,00.01", f"{_RIGOL} HARM SUM", _NOT_RIGOLS)
        for name in ("DG1022Z", "DG812", "DG992", "DG2052")
    },
    "DG822 Pro": Model(
        "RIGOL TECHNOLOGIES,DG822 Pro,DG8P1,00.01",
        "AM FM PM ASK FSK PSK PWM SWE BURS HARM SUM",
        f"{_NOT_RIGOLS}|MOD:",
    ),
    "DG4162": Model("Rigol Technologies,DG4162,DG4E1,00.01.04", _RIGOL, "APPL:DC|FREQ:MODE"),
    "AFG3022C": Model("TEKTRONIX,AFG3022C,C0,SCPI:99.0 FV:1.0.2", "AM FM PM FSK PWM BURS", "APPL"),
    "AFG1022": Model("TEKTRONIX,AFG1022,15,SCPI:99.0 FV:V1.2", "AM FM PM FSK BURS", "APPL|UNIT"),
    "SDG1032X": Model("Siglent Technologies,SDG1032X,SDG1,1.01", _SDG_X, is_siglent=True),
    "T3AFG40": Model("Teledyne Test Tools,T3AFG40,T01,2.01", _SDG_X, is_siglent=True),
    "4063B": Model("BK,4063B,574,2.01.01", _SDG_X, is_siglent=True),
    "clone": Model("Acme,FG-1,0,1.0", _SDG_X, is_siglent=True),
}
_NAMES = {
    "": "on", "STAT": "on", "LOAD": "load", "IMP": "load", "FUNC": "shape", "FUNC:SHAP": "shape",
    "WVTP": "shape", "FREQ": "frequency", "FREQ:FIX": "frequency", "FRQ": "frequency",
    "VOLT": "vpp", "VOLT:AMPL": "vpp", "AMP": "vpp", "VOLT:OFFS": "offset", "OFST": "offset",
}  # fmt: skip
_ADDED = {"SUM:SOUR": "EXT", "SUM:INT:FUNC": "SQU", "SUM:INT:FREQ": "100", "SUM:AMPL": "10"}


@dataclass
class Output:
    modes: set = field(default_factory=set)
    on: bool = False
    load: float = 50.0
    shape: str = "RAMP"
    frequency: float = 1e3
    vpp: float = 0.1
    offset: float = 0.0
    # The waveform that the mode SUM adds.
    added: dict = field(default_factory=lambda: dict(_ADDED), compare=False)


class SoftwareGenerator:
    """A generator of one of the `MODELS`.

    Args:
        unread: Bytes that go out before the next reply, as if an earlier program had left them.
        stuck: The modes that cannot be switched off.
        step: The resolution in volts.
        pause: The seconds that each command takes.
    """

    def __init__(self, name="33522B", *, unread=b"", stuck=(), step=0.0, pause=0.0):
        self.model, self.unread, self.stuck = MODELS[name], unread, set(stuck)
        self.step, self.pause = step, pause
        self.outputs = {n: Output(set(self.model.modes.split())) for n in (1, 2)}
        if name.startswith("AFG"):  # these sweep by FREQ:MODE alone
            for output in self.outputs.values():
                output.modes.add("SWE")
        self.errors = []
        self.times = []  # at which the commands came
        self.switched_on = 0  # how often
        self.connections = 0
        self.longest = 0  # bytes of a command
        self.edit_memory = None  # the codes of the loaded waveform
        self._lock = threading.Lock()

    @property
    def is_on(self):
        return any(output.on for output in self.outputs.values())

    def level(self, number=1):
        """Return the volts of an output that is constant, or None."""
        output = self.outputs[number]
        if output.shape == "EME" and self.edit_memory and len(set(self.edit_memory)) == 1:
            return output.offset + output.vpp * (self.edit_memory[0] / 16383 - 0.5)
        if output.shape != "DC":
            return None
        ignores_offset = "AFG1022" in self.model.identity
        return 0.0 if ignores_offset else output.offset

    @contextmanager
    def served(self):
        """Serve on a loopback socket, and yield the VISA resource."""
        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._converse) as server:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
            try:
                yield f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
            finally:
                server.shutdown()

    def _converse(self, connection, *_):
        with self._lock:  # one client at a time, as on the real ones
            self.connections += 1
            with suppress(OSError), connection.makefile("rb") as lines:
                for line in lines:
                    if hasattr(socket, "TCP_QUICKACK"):  # or the client's next line waits 40 ms
                        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                    self.times.append(time.monotonic())
                    self.longest = max(self.longest, len(line))
                    time.sleep(self.pause)
                    if (reply := self._answer(line.decode().strip().lstrip(":"))) is not None:
                        unread, self.unread = self.unread, b""
                        connection.sendall(unread + reply.encode() + b"\n")
            self.connections -= 1

    def _answer(self, line):
        header, _, value = line.partition(" ")
        if header == "*IDN?":
            return self.model.identity
        if header == "*CLS":
            return self.errors.clear()
        if header == "DATA:DATA" and (block := re.fullmatch(r"EMEM,#1(\d)(.*)", value)):
            self.edit_memory = struct.unpack(f">{int(block[1]) // 2}H", block[2].encode())
            return None
        if header == "SYST:ERR?" and not self.model.is_siglent:
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        match = re.fullmatch(r"(?:SOUR|OUTP|C)(\d?):?([A-Z:]*)(\??)", header)
        with suppress(KeyError):
            if match and not re.search(self.model.lacks, header):
                run = self._siglent if self.model.is_siglent else self._scpi
                return run(self.outputs[int(match[1] or 1)], match[2], match[3], value)
        return self.errors.append('-113,"Undefined header"')

    def _scpi(self, output, name, is_query, value):
        if "SUM" in self.model.modes and name in _ADDED:
            return output.added[name] if is_query else output.added.update({name: value})
        if "SUM" in self.model.modes and (name, value) == ("SUM:STAT", "ON"):
            return output.modes.add("SUM")
        if (mode := name.removesuffix(":STAT")) in self.model.modes.split():
            return str(int(mode in output.modes)) if is_query else self._end_mode(output, mode)
        if name == "FREQ:MODE":
            return (
                ("SWE" if "SWE" in output.modes else "CW")
                if is_query
                else self._end_mode(output, "SWE")
            )
        if name == "APPL":
            return f'"{output.shape},{output.frequency},{output.vpp},{output.offset},0"'
        if name.startswith("APPL:"):
            keys = ("shape", "frequency", "vpp", "offset")
            for key, text in zip(keys, [name[5:], *value.split(",")], strict=False):
                self._set(output, key, text)
        elif is_query:
            setting = getattr(output, _NAMES[name])
            return str(int(setting) if isinstance(setting, bool) else setting)
        elif name != "VOLT:UNIT":
            self._set(output, _NAMES[name], value)
        return None

    def _siglent(self, output, name, is_query, value):
        if name == "HARM" and output.shape != "SIN":
            return None
        if name in ("HARM", "CMBN"):
            state = "HARMSTATE," * (name == "HARM") + ("ON" if name in output.modes else "OFF")
            return f"C1:{name} {state}" if is_query else self._end_mode(output, name)
        if name in self.model.modes:
            state = f"STATE,{'ON,AM' if name in output.modes else 'OFF'}"
            return f"C1:{name} {state}" if is_query else self._end_mode(output, name)
        if is_query and name == "OUTP":
            load = "HZ" if output.load > 1e6 else output.load
            return f"C1:OUTP {'ON' if output.on else 'OFF'},LOAD,{load},PLRT,NOR"
        if is_query:
            sine = f"FRQ,{output.frequency}HZ,AMP,{output.vpp}V," * (output.shape != "DC")
            return f"C1:BSWV WVTP,{output.shape},{sine}OFST,{output.offset}V"
        fields = value.split(",") if "," in value else ["", value]
        for key, text in zip(fields[::2], fields[1::2], strict=True):
            self._set(output, _NAMES[key], text)
        return None

    def _end_mode(self, output, mode):
        output.modes -= {mode} - self.stuck

    def _set(self, output, key, text):
        if key == "on":
            output.on = text in ("1", "ON")
            self.switched_on += output.on
        elif key == "shape":
            output.shape = text[:3]
        elif key == "load":
            output.load = 9.9e37 if text in ("INF", "HZ") else float(text)
        else:
            number = float(text.removesuffix("VPP"))
            is_rounded = self.step and key != "frequency"
            setattr(output, key, round(number / self.step) * self.step if is_rounded else number)
