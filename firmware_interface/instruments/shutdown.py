"""Every way out of a process that leaves time to clean up.

Those are an exception, Ctrl-C however often it is pressed, SIGTERM, a closed terminal, a closed
Windows console, and the interpreter's exit. Python gives signals to the main thread alone, so a
clean-up in another thread is safe from SIGTERM only while the main thread is in one of these
blocks too.
"""

import _thread
import atexit
import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

from firmware_interface.support.errors import StationError, describe, warn

_CONSOLE_ENDS = (2, 5, 6)  # Windows' events for a closed console, a log-off and a shutdown

_cleanups: dict[object, Callable[[], object]] = {}
ending = threading.Event()  # once it is set, nothing may be switched on


@contextmanager
def on_any_exit(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call ``cleanup`` however the block or the process ends, and let no signal cut it short.

    It may be called more than once, and from another thread. Within the block, a signal that
    would kill the process on the spot raises `SystemExit`.
    """
    _watch_the_process()
    key = object()

    def finish() -> None:
        with uninterrupted():
            if _cleanups.pop(key, None):
                cleanup()

    with _handling(_unwind):
        try:
            _cleanups[key] = cleanup
            yield
        finally:
            try:
                finish()
            finally:  # a signal may have come before the first call could hold it back
                finish()


@contextmanager
def switched_off_on_exit(off: Callable[[], object]) -> Iterator[None]:
    """Call an instrument's ``off`` as `on_any_exit` does. Its failure hides no earlier one."""

    def switch_off() -> None:
        is_failing = sys.exception() is not None
        try:
            off()
        except Exception as error:
            if not is_failing:
                raise
            warn(str(error))

    with on_any_exit(switch_off):
        yield


@contextmanager
def on_stop_signal(handler: Callable[[signal.Signals], object]) -> Iterator[None]:
    """Call ``handler`` in place of the usual action of Ctrl-C, SIGTERM and a closed terminal."""
    with _handling(lambda _, number, __: handler(signal.Signals(number))):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold those signals back until the block is over."""
    held: list[signal.Signals] = []
    try:
        with on_stop_signal(held.append):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Make sure that Ctrl-C ends the block with `KeyboardInterrupt`, and prints no traceback.

    Within the import of an extension it can turn into any other error, and within a finaliser or
    a C callback Python prints it and goes on.
    """
    pressed = False

    def notice(previous: Any, number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        signal.default_int_handler(number, frame)

    def press_again(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            report(event)

    report, sys.unraisablehook = sys.unraisablehook, press_again
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with _handling(notice, [signal.SIGINT] if is_usual else []):
            yield
    except Exception as error:
        if pressed and not isinstance(error, StationError):
            raise KeyboardInterrupt from error
        raise
    finally:
        sys.unraisablehook = report


@contextmanager
def _handling(
    handler: Callable[[Any, int, FrameType | None], object],
    signals: list[signal.Signals] | None = None,
) -> Iterator[None]:
    """``handler`` gets the action that it replaces, the signal and the frame."""
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in _stop_signals() if signals is None else signals:
                previous[number] = signal.getsignal(number)
                signal.signal(number, functools.partial(handler, previous[number]))
        yield
    finally:
        with suppress(ValueError):  # an `ExitStack` was closed by another thread
            for number, action in previous.items():
                signal.signal(number, action)


def _stop_signals() -> Iterator[signal.Signals]:
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT"):
        if number := getattr(signal, name, None):
            action = signal.getsignal(number)
            # Under nohup a closed terminal must not end the run. None cannot be put back.
            if action is not None and not (name == "SIGHUP" and action == signal.SIG_IGN):
                yield number


def _unwind(previous: Any, number: int, frame: FrameType | None) -> None:
    if previous == signal.SIG_IGN:
        return
    if _is_unwinding():  # the new exception could skip a `finally` that the first one began
        _clean_up()
    if not callable(previous):
        raise SystemExit(128 + number)
    previous(number, frame)


def _is_unwinding() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt | SystemExit):
        error = error.__context__
    return error is not None


def _clean_up() -> None:
    with uninterrupted():
        for cleanup in reversed(list(_cleanups.values())):
            try:
                cleanup()
            except Exception as error:
                with suppress(OSError):  # the terminal may be gone
                    print(describe(error), file=sys.stderr)


def _at_the_end() -> None:
    ending.set()
    _clean_up()


def _on_console_event(event: int) -> bool:
    """Windows ends the process when this returns, and runs no `finally` and no `atexit`."""
    if event in _CONSOLE_ENDS:
        _at_the_end()
    return False


@functools.cache
def _watch_the_process() -> object:
    """The result is the console's handler, which the cache keeps alive."""
    atexit.register(_at_the_end)
    handler = None
    if sys.platform == "win32":
        import ctypes

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_on_console_event)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler
