"""Sweep the amplitude, and hold the board to a limit. A plan's keys are those of its TOML form."""

import numpy as np

import station

plan = {
    "board": "sim://iaf?tick=10n",
    "generator": "sim://",  # or a VISA resource, or an object with sine, dc and off
    "amplitude": np.geomspace(0.01, 1, 5),
    "frequency": 997,
    "seconds": 0.1,
    "limits": {"enob": {"min": 12}},
    "full_scale": 1.0,
}
results = station.run_plan(plan)

for amplitude, sinad in zip(results["amplitude_v"], results["sinad_db"], strict=True):
    print(f"{amplitude:6.3f} V  {sinad:5.1f} dB")
print("passed" if results.passed else "failed", "- see", results.folder / "report.png")
