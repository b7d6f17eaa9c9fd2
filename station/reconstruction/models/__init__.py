"""Signal models other than one band from zero: a `smooth` signal, and a `band_pass` one.

Each writes the signal as a sum of short shapes, and has a prior that links only neighbours. So its
equations are sparse, and their `posterior` is one banded system. A model takes each channel's
`Track` and gives a `ModelFit`. `sifting` leaves out the samples of missed and stray events,
whatever the model.

Times are in the cells of a job's axis. docs/models.md gives the methods.
"""
