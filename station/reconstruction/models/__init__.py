"""Signal models other than one band from zero: a smooth signal, and a band-pass one.

In goes a `Stretch`, which holds the samples of one group of channels in one job. Out comes a
`ModelFit`, which gives values and error bars at any times. Times are in cells of the job's axis,
and are called *positions*.

Each model writes the signal as a sum of short basis functions, called *shapes*, and has a Gaussian
prior that links only neighbouring ones. So its equations are sparse, and their solution is one
banded system. Two words are used to judge a sample. Its *miss* is its value less what all the other
samples predict for it. Its *surprise* is the squared miss over the variance that the model expects.

In reading order:

- `base` has the interface: `SignalModel`, `ModelFit` and `SampleCheck`.
- `sifting` finds the samples of missed and stray events, whatever the model, and fits without them.
- `posterior` solves the banded system, and gives variances. `matrices` helps to build its rows.
- `smooth` is the smooth model, and `smooth_channel` has one channel's equations. They use `spline`,
  `knots`, `roughness` and `noise_floor`.
- `band_pass` is the band-pass model, `band_pass_channel` has one channel's equations, and
  `band_pass_fit` has one solution. They use `carrier` and `folding`.

docs/models.md says what each model is good for.
"""
