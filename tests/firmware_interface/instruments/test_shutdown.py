"""Real processes are ended in every way, while a generator that remembers its state is on."""

import os
import random
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from tests.software_generator import SoftwareGenerator
from tests.waiting import wait_until

posix = pytest.mark.skipif(os.name != "posix", reason="signals and terminals")

ON_A_TERMINAL = """
import fcntl, os, signal, sys, termios
fcntl.ioctl(0, termios.TIOCSCTTY, 0)
for number in (signal.SIGINT, signal.SIGHUP):  # the tests may run in the background
    signal.signal(number, signal.SIG_DFL)
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""
SCRIPT = """
import sys, time
from firmware_interface import open_generator
with open_generator(sys.argv[1]) as generator:
    off = generator.off  # a slow link, so that a second Ctrl-C comes before the command is out
    generator.off = lambda: (time.sleep(0.2), off())
    generator.dc(1.0)
    {}
"""
WAYS = ("Ctrl-C", "Ctrl-C twice", "SIGTERM", "closed terminal")


@contextmanager
def on_a_terminal(*words):
    """Run Python on a terminal, and yield a function that ends it in one of the `WAYS`.

    That function returns the exit status and what was printed.
    """
    screen_end, program_end = os.openpty()
    command = [sys.executable, "-c", ON_A_TERMINAL, *map(str, words)]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), program_end)
    process = subprocess.Popen(command, start_new_session=True, **streams)
    os.close(program_end)
    os.set_blocking(screen_end, False)
    printed, hung_up = bytearray(), threading.Event()

    def show():
        while not hung_up.wait(0.002):
            with suppress(OSError):
                printed.extend(os.read(screen_end, 65536))
        os.close(screen_end)

    def end(way, pause=0.01):
        if way.startswith("SIG"):
            process.send_signal(getattr(signal, way))
        elif way == "closed terminal":
            hung_up.set()
        else:
            for _ in range(2 if "twice" in way else 1):
                with suppress(OSError):
                    os.write(screen_end, b"\x03")
                time.sleep(pause)
        process.wait(120)
        time.sleep(0.01)
        return process.returncode, printed.decode(errors="replace")

    screen = threading.Thread(target=show)
    screen.start()
    try:
        yield end
    finally:
        process.kill()
        process.wait()
        hung_up.set()
        screen.join()


@posix
@pytest.mark.parametrize("way", [pytest.param(WAYS[0], marks=pytest.mark.slow), *WAYS[1:]])
def test_a_script_that_is_ended_switches_the_output_off(way, station_home):
    device = SoftwareGenerator()
    with (
        device.served() as address,
        on_a_terminal("-c", SCRIPT.format("time.sleep(100)"), address) as end,
    ):
        wait_until(lambda: device.is_on)
        assert end(way, pause=0.05)[0] != 0
    assert not device.is_on and not list(station_home.rglob("*.json"))


def test_after_a_kill_the_next_start_says_once_that_the_output_may_be_on(cli):
    device = SoftwareGenerator()
    with device.served() as address:
        words = [sys.executable, "-c", SCRIPT.format("time.sleep(100)"), address]
        with subprocess.Popen(words) as process:
            wait_until(lambda: device.is_on)
            assert "may be on" not in cli("info", "missing.mcap").err
            process.kill()
    assert f"{address}, so that output may be on" in cli("info", "missing.mcap").err
    assert "may be on" not in cli("info", "missing.mcap").err


@pytest.mark.skipif(sys.platform != "win32", reason="Windows' console")
def test_a_closed_console_switches_the_output_off():
    """Windows calls the handler on a thread of its own, and then ends the process on the spot."""
    close = (
        "import os, threading; from firmware_interface.instruments import shutdown; "
        "handler = threading.Thread(target=shutdown._install_exit_hooks(), args=(2,)); "
        "handler.start(); handler.join(); os._exit(7)"
    )
    device = SoftwareGenerator()
    with device.served() as address:
        status = subprocess.call([sys.executable, "-c", SCRIPT.format(close), address])
    assert (status, device.switched_on, device.is_on) == (7, 1, False)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_a_calibration_that_is_ended_at_any_moment_leaves_the_output_off(seed, tmp_path):
    draw = random.Random(seed)
    device = SoftwareGenerator(draw.choice(["33522B", "DG1022Z", "SDG1032X"]), pause=0.002)
    settings, delay = draw.randrange(1, 9), draw.uniform(0, 0.15)
    with device.served() as address:
        words = ["sim://iaf?bandwidth=1k", "--generator", address, "-o", tmp_path / "board.toml"]
        with on_a_terminal("-m", "station", "calibrate", *words, "--seconds", "0.1") as end:
            wait_until(lambda: device.switched_on >= settings, 120)
            time.sleep(delay)
            status, printed = end(WAYS[seed % 4], pause=10 ** draw.uniform(-4, -1))
        wait_until(lambda: not device.connections)
    assert not device.is_on
    assert status != 0 and "Traceback" not in printed


def test_a_ctrl_c_while_the_command_exits_prints_no_traceback():
    script = (
        "import atexit, signal; from station.cli.app import main; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "atexit.register(signal.raise_signal, signal.SIGINT); raise SystemExit(main())"
    )
    words = [sys.executable, "-c", script, "--version"]
    done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert "tem-station" in done.stdout and "KeyboardInterrupt" not in done.stderr
