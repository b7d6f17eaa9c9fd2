"""One of each object that the public functions return.

All is reached as a user's script would reach it, so no internal name matters here.
"""

from pathlib import Path

import numpy as np

import calibration
import firmware_interface
import station
from station import metrics

KEPT = Path(__file__).parent / "kept"
BOARD = "sim://iaf?clock=virtual&bandwidth=100&leak=0"


def returned_objects(folder):
    """Return the objects under their names in `kept/surface.txt`. Files go in ``folder``."""
    with station.connect(BOARD) as connection:
        run = connection.acquire(1.0, folder / "run.mcap")
        acquisition = station.Acquisition(connection.board, seconds=0.1)
        acquisition.record(folder / "noted.mcap")
        acquisition.note("a note")
        acquisition.run()
        with firmware_interface.open_generator("sim://", connection.board) as generator:
            bench_objects = {
                "connection": connection,
                "board": connection.board,
                "bench": connection.board.bench,
                "run": run,
                "identity": run.identity,
                "acquisition": acquisition,
                "generator": generator,
            }
    return {
        **bench_objects,
        **_values(run),
        **_files(folder),
        **_reconstructions(run, folder),
        **_calibrations(run),
        **_measurements(folder),
        "finding": firmware_interface.check_board(BOARD, seconds=1)[0],
    }


def _values(run):
    circuits = {
        "iaf": run.profile.encoder,
        "asdm": firmware_interface.Asdm(threshold=5e-5, bias=2.5),
        "bipolar": firmware_interface.Bipolar(threshold=1e-6),
        "levels": firmware_interface.Levels(step=0.02),
    }
    return circuits | {
        "events": run.events,
        "gap": station.Gap(0, 1),
        "waveform": run.reference,
        "profile": run.profile,
    }


def _files(folder):
    capture = station.load(folder / "run.mcap")
    recording = station.Recording(folder / "noted.mcap")
    return {
        "capture": station.load(KEPT / "written-1/events.csv"),
        "recorded_capture": capture,
        "capture_channel": capture.channels[0],
        "recording": recording,
        "recording_block": recording.between(0, 1),
        "recording_ending": recording.ending,
        "recording_note": recording.notes[0],
        "recording_gap": station.Recording(KEPT / "recording-1.mcap").gaps[0],
    }


def _reconstructions(run, folder):
    signal = station.reconstruct(run.events, run.profile)
    few = run.events[:100]
    bounded = station.reconstruct(few, run.profile, method="pinv", bounds=True)
    tone = station.Waveform(np.arange(2000) / 1e3, np.sin(np.arange(2000) * 0.3))
    return {
        "signal": signal,
        "diagnosis": signal.diagnosis,
        "bounds": bounded.diagnosis.bounds,
        "reconstructor": station.Reconstructor(run.profile),
        "file_result": station.reconstruct_file(folder / "run.mcap", folder / "run.npz"),
        "batch_result": station.reconstruct_files([folder / "run.mcap"], folder / "many")[0],
        "tone_figures": metrics.measure_tone(tone),
        "sine": metrics.fit_sine(tone),
        "spectrum": metrics.spectrum(tone),
    }


def _calibrations(run):
    result = station.calibrate_from_input(run.events, run.profile, run.reference)
    return {
        "calibration_result": result,
        "parameter": result.parameters[0],
        "setting": calibration.Setting(0.5),
        "origin": station.Origin("a board", True, "a file"),
        "fit": calibration.fit_waveform(run.events, run.profile, run.reference),
    }


def _measurements(folder):
    plan = {"board": BOARD, "generator": "sim://", "amplitude": 0.5, "frequency": 23}
    results = station.run_plan(plan | {"seconds": 0.6, "settle": 0}, folder / "plan")
    return {"plan_results": results, "plan_row": results.rows[0]}
