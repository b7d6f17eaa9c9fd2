"""The instrument's side of SCPI: an interpreter, a socket for it, and a board's commands."""

import re
import socket
import socketserver
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from firmware_interface.protocol import VERSION, FrameType, Identity, StimulusMessage, command
from firmware_interface.protocol.frames import MAX_BLOCK

# A command's handler takes the argument's text, and returns the reply if the command is a query.
# It raises `ValueError` to refuse the argument.
Handler = Callable[[str], str | bytes | None]

_MAX_LINE = 4096  # bytes that are kept of an unfinished line
_QUEUE_LENGTH = 20  # errors that are kept for SYSTem:ERRor?
_POLL = 0.05  # seconds between the server's checks for a shutdown


class Interpreter:
    """One connection's commands, with ``*IDN?`` and the error queue built in.

    Commands are spelled as in manuals: capitals are the short form, and brackets hold what may
    be left out. Those that share a line, between semicolons, each start from the root.
    """

    def __init__(self, identity: str, commands: Mapping[str, Handler]) -> None:
        self._errors: deque[str] = deque(maxlen=_QUEUE_LENGTH)
        self._line = b""
        common: dict[str, Handler] = {
            "*IDN?": lambda _: identity,
            "*OPC?": lambda _: "1",
            "*CLS": lambda _: self._errors.clear(),
            "SYSTem:ERRor[:NEXT]?": self._next_error,
        }
        self._handlers = [(_pattern(name), run) for name, run in {**commands, **common}.items()]

    def feed(self, data: bytes) -> bytes:
        """Run the lines that ``data`` completes, and return their replies."""
        *lines, rest = (self._line + data).split(b"\n")
        self._line = rest[:_MAX_LINE]
        return b"".join(self._answer(line.decode("ascii", "replace")) for line in lines)

    def _answer(self, line: str) -> bytes:
        results = [self._run(*part.split(None, 1)) for part in line.split(";") if part.strip()]
        replies = [_encode(result) for result in results if result is not None]
        return b";".join(replies) + b"\n" if replies else b""

    def _run(self, header: str, argument: str = "") -> str | bytes | None:
        for pattern, handler in self._handlers:
            if pattern.fullmatch(header):
                try:
                    return handler(argument.strip())
                except ValueError:
                    self._errors.append('-222,"Data out of range"')
                    return None
        self._errors.append('-113,"Undefined header"')
        return None

    def _next_error(self, _: str) -> str:
        return self._errors.popleft() if self._errors else '+0,"No error"'


def choice(meanings: Mapping[str, Any]) -> Callable[[str], Any]:
    """Return a parser for an argument that is one of these words, in either case."""

    def parse(text: str) -> Any:
        if text.upper() not in meanings:
            raise ValueError("not a choice")
        return meanings[text.upper()]

    return parse


on_or_off = choice({"0": 0, "OFF": 0, "1": 1, "ON": 1})


@contextmanager
def serve_commands(identity: str, commands: Mapping[str, Handler]) -> Iterator[str]:
    """Answer SCPI clients on a loopback port, one command at a time. Yield the VISA resource."""
    lock, finished = threading.Lock(), threading.Event()

    def converse(connection: socket.socket, *_: object) -> Any:
        interpreter = Interpreter(identity, commands)
        with suppress(OSError):
            while (data := connection.recv(4096)) and not finished.is_set():
                with lock:
                    replies = interpreter.feed(data)
                connection.sendall(replies)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), converse) as server:
        server.daemon_threads = True  # a client that stays connected must not keep us running
        threading.Thread(target=server.serve_forever, args=(_POLL,), daemon=True).start()
        try:
            yield f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        finally:
            finished.set()
            server.shutdown()


def scpi_board(
    identity: Identity, send: Callable[[bytes], None], fetch: Callable[[int], bytes]
) -> Interpreter:
    """Return an interpreter for the commands that carry a board's frames over SCPI.

    Args:
        identity: The board's identity, for ``*IDN?``.
        send: A function that gives the board a command frame.
        fetch: A function that takes up to so many bytes of the board's frames, cut anywhere.
    """
    fields = ("tem-station", identity.name, identity.serial or "0", str(VERSION))
    return Interpreter(
        ",".join(re.sub(r"[^ -~]|[,;]", " ", field) for field in fields),
        {
            "BOARd:DATA?": lambda _: fetch(MAX_BLOCK),
            "BOARd:IDENtify": lambda _: send(command(FrameType.IDENTIFY)),
            "BOARd:STARt": lambda run: send(command(FrameType.START, int(run))),
            "BOARd:STOP": lambda _: send(command(FrameType.STOP)),
            "BOARd:STIMulus": lambda numbers: send(_stimulus_frame(numbers)),
        },
    )


def _stimulus_frame(numbers: str) -> bytes:
    number, on, level, amplitude, frequency = map(int, numbers.split(","))
    return StimulusMessage(number, on, level, amplitude, frequency).encode(FrameType.STIMULUS)


def _pattern(spelling: str) -> re.Pattern[str]:
    """Return the regular expression for a command's spelling, such as ``SYSTem:ERRor[:NEXT]?``.

    Each run of lower-case letters, and whatever stands in brackets, becomes optional.
    """
    text = re.sub(r"[*?]", r"\\\g<0>", spelling)
    text = re.sub(r"[a-z]+", r"[\g<0>]", text).replace("[", "(?:").replace("]", ")?")
    return re.compile(f":?{text}", re.IGNORECASE)


def _encode(reply: str | bytes) -> bytes:
    """Return a reply's bytes: text as it is, and binary data as a definite-length block."""
    if isinstance(reply, str):
        return reply.encode("ascii")
    length = b"%d" % len(reply)
    return b"#%d%b%b" % (len(length), length, reply)
