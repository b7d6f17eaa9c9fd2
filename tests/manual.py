"""Runs a page's commands and Python as a reader would, with simulated hardware and captures."""

import io
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
from typer.main import get_command

import station
from firmware_interface.model.edges import merged
from station.cli import dispatch
from station.cli.app import main

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
STATION = [sys.executable, "-m", "station"]

# The lines that are not run, by a pattern that they match, with the reason. Those of station are
# still parsed.
NOT_RUN = {
    r"^python3 -m venv": "it installs; .ci/run runs the README's test command as it stands",
    r"^sudo |\| sudo ": "it changes the system",
    r"^make -C uno flash": "it needs an Uno; test_atmega328p.py runs the image in an emulator",
    r"sigrok://fx2lafw": "it needs an analyzer; the next line runs sigrok's own demo device",
    r"--scheduler tcp:": "it needs the reader's cluster; test_reconstruct.py starts one",
    r"^station (datasheet|compare)": "it is long or needs real chips; test_datasheet.py runs it",
    r"from pymeasure": "it needs that library and an instrument; test_conditions.py runs its like",
    r"^station bench": "it takes minutes, and its times mean nothing beside other tests",
}
# Added to a command that would otherwise go on for long.
SHORTER = {"gui": ["--seconds", "1"], "--serve": ["--seconds", "0.5"], "paper": ["--trials", "2"]}

_PORT, _GENERATOR = r"/dev/ttyACM0|COM3", r"USB0::[\w:]+"
_SCOPE = r"scope://[^\"]+"
_PICO = "sim://pico?seed=7&mismatch=0.1&clock=virtual"
_KEYS = {"kind": "asdm", "threshold": 3e-5, "bias": 2.0, "bandwidth": 4000}


def blocks(page, languages):
    """The language and the text of each fenced block."""
    found = re.findall(r"^```(\w*)\n(.*?)^```", PAGES[ROOT / page], re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if re.fullmatch(languages, language)]


def run_page(page):
    """Run it in the current folder, and return its Python's names."""
    names = {}
    _write_what_the_reader_has(page)
    for language, text in blocks(page, "sh|python|toml"):
        if language == "toml" and (named := re.match(r"# (\w+\.toml)", text)):
            Path(named[1]).write_text(text)
        elif language != "toml":
            for step in text.splitlines() if language == "sh" else [text]:
                if not any(re.search(pattern, step) for pattern in NOT_RUN):
                    with _on_simulated_hardware(step) as typed:
                        _command(typed) if language == "sh" else _python(typed, names)
                elif step.startswith("station "):
                    name, *words = shlex.split(step.partition("|")[0], comments=True)[1:]
                    get_command(dispatch.build()).commands[name].make_context(name, words)
    return names


def _python(text, names):
    for name in re.findall(r'output="(\w+\.mcap)"', text):
        Path(name).unlink(missing_ok=True)
    exec(text, names)


def _command(line):
    program, *words = shlex.split(line, comments=True)
    assert program == "station", f"{line!r} is not run. Give the reason in NOT_RUN."
    words, output = (words[:-2], words[-1]) if ">" in words else (words, None)
    words = [str(path) for word in words for path in _expanded(word)]
    words += [more for word in words for more in SHORTER.get(word, ())]
    if words[0] == "acquire" and "--seconds" not in words:
        words += ["--seconds", "0.1"]
    target = words[words.index("-o") + 1] if "-o" in words else ""
    if target.endswith(".mcap") or target == "events.csv":
        Path(target).unlink(missing_ok=True)  # a stand-in or a recording, which would need --force
    if words[0] == "gui" or "--serve" in words:
        subprocess.run([*STATION, *words], check=True, timeout=300)
        return
    with redirect_stdout(io.StringIO()) as printed:
        assert main(words) == 0, f"{line}\n{printed.getvalue()}"
    if output:
        Path(output).write_text(printed.getvalue(), "utf-8")


def _expanded(word):
    return sorted(Path().glob(word)) if word.startswith("*") else [word]


@contextmanager
def _on_simulated_hardware(step):
    with ExitStack() as cleanup:
        board = _PICO
        if re.search(_GENERATOR, step):
            command = [*STATION, "simulate", "--profile", "nominal.toml", "--serve", "tcp"]
            server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
            cleanup.enter_context(server)
            cleanup.callback(server.terminate)
            board, generator, scope = (server.stdout.readline().strip() for _ in range(3))
            step = re.sub(_GENERATOR, generator, re.sub(_SCOPE, scope, step))
        yield re.sub(_PORT, board.replace("&clock=virtual", "") if " gui " in step else board, step)


def _input(t):
    tones = ((430, 0.35), (1270, 0.3), (2310, 0.2), (3190, 0.15))
    return sum(peak * np.sin(2 * np.pi * hertz * t + hertz) for hertz, peak in tones)


def _write_a_chips_events():
    circuits = [station.Profile.from_dict(_KEYS | {"bias": bias}) for bias in (1.9, 2.0, 2.2)]
    for name, size in (("aer.csv", 1.0), ("later.csv", -0.8)):
        trains = [
            station.encode(lambda t, k=size: k * _input(t), c, seconds=0.03) for c in circuits
        ]
        merged(trains).save(name)


def _write_what_the_reader_has(page):
    """Simulated stand-ins for the files that the page names."""
    text, profile = PAGES[ROOT / page], station.Profile.from_dict(_KEYS)
    profile.save("board.toml")
    profile.save("nominal.toml")
    events, time = station.encode(_input, profile, seconds=0.03), np.arange(60_000) / 2e6
    events.save("events.csv")
    for name in ("input.csv", "speech.wav", "points.csv"):
        station.write_waveform(name, (time[::20], _input(time[::20])), simulated=True)
    # The pin starts low, and each edge takes two microseconds.
    corners = np.add.outer(events.times, [-1e-6, 1e-6]).ravel()
    pin = np.interp(time, corners, 1.65 + 1.65 * np.outer(events.polarity, [-1, 1]).ravel())
    if "scope.csv" in text:
        traces = station.Waveform(time, np.c_[_input(time), pin], None, ["CH1", "CH2"])
        traces.save("scope.csv", simulated=True)
    with zipfile.ZipFile("capture.sr", "w") as session:
        probes = "".join(f"probe{number + 1}=D{number}\n" for number in range(8))
        device = "capturefile=logic-1\ntotal probes=8\nsamplerate=2 MHz\nunitsize=1\n"
        session.writestr("version", "2")
        session.writestr("metadata", f"[device 1]\n{device}{probes}")
        session.writestr("logic-1-1", ((pin > 1.65).astype(np.uint8) << 4).tobytes())
    if "--table channels.csv" in text:
        _write_a_chips_events()
    if "--kept" in text:
        _command(f"station calibrate {_PICO} --generator board -o earlier.toml --keep")
    if ".mcap" in text:
        with station.connect("sim://asdm?clock=virtual") as board:
            board.acquire(0.05, "run.mcap")
        for name in ("monday.mcap", "tuesday.mcap"):
            shutil.copy("run.mcap", name)
