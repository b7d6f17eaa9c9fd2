"""The numerical experiments of Thao, Rzepka and Miśkowicz, run by the station's own solvers.

A seed and a number of trials go into `report.reproduce_paper`. The paper's figures come out, as
pictures and as CSV files. Time is in Nyquist periods throughout. The modules, in reading order:

1. `periodic` is the space of signals in which the paper measures errors.
2. `errors` runs five iterative methods on random signals, and gives the `Errors` of each plot.
3. `crossings` estimates a signal from its level crossings, and gives a `Crossings`.
4. `report` draws and writes both, and returns them as `Findings`.
"""
