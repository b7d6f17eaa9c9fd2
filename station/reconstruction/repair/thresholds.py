"""Every number that steers a repair, with its reason.

A charge is what the integrator takes in from one event to the next, so a missed or stray event is
an error of one charge. The idle interval is the time between events with no input.
"""

# What stands out of the noise

# In standard deviations. Normal noise passes this once in 10¹² samples. The margin is for a noise
# level that is itself estimated, and that varies with the input.
OUTLIER = 7.0
# A count is whole within so many standard deviations, which a true one fails once in 16,000.
AGREES = 4.0
# The noise is taken to be at least this share of a charge or of a level's step. No circuit is
# modelled more closely, and a real pulse is a whole count to within this by a chance under 1 %.
LEAST_NOISE = 1e-3
# And it is taken to be at most this share, at which a whole event is only just an outlier. A
# larger misfit is so many faults that they would otherwise pass for noise.
MOST_NOISE = 1 / OUTLIER
# A fault explains a misfit that is not noise only if it leaves a thirtieth of it. A real pulse or
# step has flanks, which leave more.
FALL = 30.0
# Leaving out more samples hides more of a real signal, so each further one multiplies that factor.
FALL_A_SAMPLE = 6.0

# What a circuit can do

# An interval this many times shorter than its neighbours needs an input of several times the bias.
BOUNCE = 4.0
# Edges in one burst of bounce. A longer burst is an oscillation, and is left to the error bar.
LONGEST_BOUNCE = 32
# An input at this share of the one that stops the circuit may have driven it to its rail.
NEAR_THE_RAIL = 0.85
# In idle intervals: the input averages 0.6 of the one that stops the circuit, so its peaks may
# pass that.
SLOW = 2.5
# In idle intervals: the input averages 0.9 of it, so the circuit has as good as stopped.
STALL = 10.0
# In idle intervals, of which a carrier's period has two: a longer one has skipped a pulse.
SKIPPED = 2.2

# What the samples around a fault can tell

# In Nyquist periods. In a longer hole a pulse within the band could hide, so no count is sure.
LONGEST_HOLE = 2.25
# The samples in a window of `smoothness`. At a density of 1.5 a third of them are spare.
WINDOW = 24
# The events to each side whose noise, faults and misfits say what to expect at a place. They fill
# enough windows for a quantile.
NEIGHBOURHOOD = 16 * WINDOW
# The share of faulty events from which one window in two holds a second fault.
MANY_FAULTS = 0.5 / WINDOW
# The faults that are sought in one window. More would leave too few samples to check them.
MOST_FAULTS = 4
# A jump of this many charges in an ASDM's running integral calls for a full check there. Among
# 40,000 single faults, on tones of up to 0.9 of the bias, the least was 0.08.
ROUGH = 0.06
# One reading of the edges is chosen over another if its χ² is lower by this: odds of 20,000 to 1.
CLEAR = 20.0
