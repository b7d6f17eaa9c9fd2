"""The mathematics of calibration. Nothing here knows a kind: it reads an encoder's keys.

`least_squares` is the one routine that every fit uses, and the one source of a covariance. For a
known input, `problem` turns `intervals` and `stimuli` into its equations, `noise` weighs them,
`terms` chooses the simplest model that they support, and `misfit` judges what is left.
"""
