"""Writes CSV, NPZ, MAT and WAV files.

Columns of numbers go in, a block at a time. A file comes out whole or not at all, with every digit.

`events` and `waveforms` are the two entry points. Each describes the blocks that it takes by a
protocol, since this layer does not know the model's types. They use `rows` for CSV, `arrays` for
NPZ and MAT, and `wav` for WAV. `marks` has the remarks that say which values are not valid.
"""
