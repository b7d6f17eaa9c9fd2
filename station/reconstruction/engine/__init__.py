"""Finds the limit of POCS, its iterates and its error bar, in time and memory that grow linearly.

A `Stretch` goes in: the samples of one or more channels on a piece of the time axis. A `Limit`
comes out: the bandlimited signal that explains those samples best. From the limit's residual
follow an `ErrorBar` for every value, and a `Misfit` for the diagnosis.

    Stretch → Rows (equations) → System (factored) → Limit → ErrorBar, Misfit

Terms:

- A *cell* is the unit of time, 3/4 of a Nyquist period. The signal has one coefficient a cell.
  A *position* is a time in cells from the start of a stretch.
- A *component* is one of the unknown signals. Channels that share sources are solved together, and
  each of them samples a weighted sum of the components.
- A sample's *weight* is the inverse of its kernel's energy. Its *misfit* is its weight times its
  squared residual. White noise gives every weighted sample the same variance, which is the noise's
  spectral density. Such a `noise` is in volts squared times cells.
- Where the misfits stand out of the noise, that place is called *a misfit* too.
- A sample's *spare share*, from 0 to 1, is the share of an error in it that shows in its residual.
  The fitted signal absorbs the rest. It is 0 at a density of 1, and near 1 at a high density.
- A sample's ``unit`` is the value that a constant input of one volt would give it.
- A *bend* is the part of a circuit's equation that is not linear in the input. See `linearising`.
- The *prior* is what is assumed of the signal where the samples do not determine it.
- *The band* is the signal's range of frequencies. Only in `banded`, `cholesky` and the code that
  calls them does an array named ``band`` hold the diagonals of a banded matrix.

The modules, in reading order:

1. The equations. `basis` says how a signal is written, and `stretch` puts samples on the cells.
   `rows` makes an equation of each sample. `linearising` handles circuits that are not linear, and
   `front_ends` channels whose input filters differ.
2. The solution. `zones` says which cells need the `prior`. `problem` prepares the equations for one
   solve, `banded` solves them, and `low_pass` filters the cells that have no prior. `limit` runs
   all of this, chooses the prior and holds the result. `standing_out` restores tones and pulses
   that a strong prior has shrunk. `pocs` gives the paper's iterates in place of the limit.
3. The error. `error_bar` explains how ``sigma`` is formed, the calibration's share included.
   `noise` estimates the samples' noise with the help of `slow_part`, `unexplained` adds their
   larger errors, and `draws` carries both to the output. `misfit` sums up the residual.
4. The tools. `evaluation`, `row_loops` and `cholesky` hold compiled loops, which are written with
   the vectors of `lanes`. `nearby` has running filters, and `workers` the threads.
"""
