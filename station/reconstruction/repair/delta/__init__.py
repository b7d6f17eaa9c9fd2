"""Works out a delta modulator's level at each spike, and how far that level may have wandered.

A delta modulator fires a *spike* each time that its input has moved by one *step*, up or down. It
is then blind for a *dead time*. So the level is the sum of all earlier steps, and of what the input
did in each dead time, and every error in that sum stays for good. Volts are counted in steps here.

Events whose levels were only counted go in. They come out with corrected levels, and with a
``level_sigma``. In between, a run of spikes is `Steps`, from which come `Predictions` for each
spike, and then a `Judgement` of the run.

- `prediction` predicts each step, and the slope in each dead time, from the neighbouring steps.
- `faults` uses that to estimate the noise, and to find and mend missed and stray spikes.
- `silences` finds long intervals that may hide a loss of spikes.
- `kinks` finds errors of the profile at the input's turns.
- `level` is the entry. It sums all of this along the record.
"""
