"""The formats that we write: CSV, NPZ, MAT and WAV.

Columns of numbers go in, a block at a time. A file comes out whole or not at all, with every digit.
`events` and `waveforms` each state the few attributes that they need of a block.
"""
