"""Running a clean-up, such as switching a generator off, however the process ends.

This covers an exception, Ctrl-C however often it is pressed, SIGTERM, a closed terminal, a closed
Windows console, and the interpreter's exit. The *stop signals* are those that ask a process to end:
SIGINT, SIGTERM, SIGBREAK, SIGHUP and SIGQUIT.

Python gives signals to the main thread alone. So a clean-up in another thread is safe from SIGTERM
only while the main thread is within `on_any_exit` too.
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

_CONSOLE_END_EVENTS = (2, 5, 6)  # Windows' codes for a closed console, a log-off and a shutdown

_REPEAT_DELAY = 0.01  # s after which a swallowed Ctrl-C is raised again

_cleanups: dict[object, Callable[[], object]] = {}  # of the `on_any_exit` blocks that are open
ending = threading.Event()  # once it is set, nothing may be switched on


@contextmanager
def on_any_exit(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call ``cleanup`` however the block or the process ends, and let no signal cut it short.

    ``cleanup`` may be called more than once, and from another thread. Within the block, a signal
    that would kill the process on the spot raises `SystemExit`.
    """
    _install_exit_hooks()
    key = object()

    def finish() -> None:
        with uninterrupted():
            if _cleanups.pop(key, None):
                cleanup()

    with _signal_handler(_raise_for_signal):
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
    """Call an instrument's ``off`` as `on_any_exit` does.

    If ``off`` fails while another exception is on its way, that is only a warning, so that the
    first exception is not hidden.
    """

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
    with _signal_handler(lambda _, number, __: handler(signal.Signals(number))):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold the stop signals back until the block is over, and then deliver the first."""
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

    Otherwise an interrupt within the import of an extension can turn into any other error, and
    one within a finaliser or a C callback is printed and ignored.
    """
    pressed = False

    def note_interrupt(previous: Any, number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        signal.default_int_handler(number, frame)

    def repeat_swallowed_interrupt(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            threading.Timer(_REPEAT_DELAY, _thread.interrupt_main).start()
        else:
            previous_hook(event)

    previous_hook = sys.unraisablehook
    sys.unraisablehook = repeat_swallowed_interrupt
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with _signal_handler(note_interrupt, [signal.SIGINT] if has_default_handler else []):
            yield
    except Exception as error:
        if pressed and not isinstance(error, StationError):
            raise KeyboardInterrupt from error
        raise
    finally:
        sys.unraisablehook = previous_hook


@contextmanager
def _signal_handler(
    handler: Callable[[Any, int, FrameType | None], object],
    signals: list[signal.Signals] | None = None,
) -> Iterator[None]:
    """Install ``handler`` for ``signals``, by default the stop signals, during the block.

    The handler gets the action that it replaces, the signal and the frame. Outside the main thread
    nothing is installed.
    """
    if signals is None:
        signals = list(_stop_signals())
    previous = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in signals:
                previous[number] = signal.getsignal(number)
                signal.signal(number, functools.partial(handler, previous[number]))
        yield
    finally:
        with suppress(ValueError):  # an `ExitStack` was closed by another thread
            for number, action in previous.items():
                signal.signal(number, action)


def _stop_signals() -> Iterator[signal.Signals]:
    """Yield the stop signals that this system has, and whose action may be replaced."""
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT"):
        if number := getattr(signal, name, None):
            action = signal.getsignal(number)
            # Under nohup a closed terminal must not end the run. An action of None was set
            # outside Python, and could not be put back.
            if action is not None and not (name == "SIGHUP" and action == signal.SIG_IGN):
                yield number


def _raise_for_signal(previous: Any, number: int, frame: FrameType | None) -> None:
    """Turn a stop signal into an exception, so that ``finally`` blocks run."""
    if previous == signal.SIG_IGN:
        return
    if _is_unwinding():  # the new exception could skip a `finally` that the first one began
        _run_all_cleanups()
    if not callable(previous):
        raise SystemExit(128 + number)
    previous(number, frame)


def _is_unwinding() -> bool:
    """Return whether an earlier `KeyboardInterrupt` or `SystemExit` is still being handled."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt | SystemExit):
        error = error.__context__
    return error is not None


def _run_all_cleanups() -> None:
    with uninterrupted():
        for cleanup in reversed(list(_cleanups.values())):
            try:
                cleanup()
            except Exception as error:
                with suppress(OSError):  # the terminal may be gone
                    print(describe(error), file=sys.stderr)


def _on_process_end() -> None:
    ending.set()
    _run_all_cleanups()


def _on_console_event(event: int) -> bool:
    """Clean up when a Windows console closes.

    Windows ends the process when this returns, and runs no ``finally`` and no `atexit`.
    """
    if event in _CONSOLE_END_EVENTS:
        _on_process_end()
    return False


@functools.cache
def _install_exit_hooks() -> object:
    """Register the clean-ups for the end of the process, once.

    Return the Windows console's handler, so that the cache keeps it alive.
    """
    atexit.register(_on_process_end)
    handler = None
    if sys.platform == "win32":
        import ctypes

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(_on_console_event)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler
