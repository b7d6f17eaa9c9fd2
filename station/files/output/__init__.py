"""Writes results. Each file appears whole or not at all.

`values` writes a script's events and waveforms, and `figures` saves pictures in a common style. The
formats themselves are in `firmware_interface.support.writing`.
"""
