"""The numbers that steer the repair, each with its reason.

A number that matters to only one module stands at the top of that module. The package's docstring
defines a charge and the idle interval.
"""

# What stands out of the noise

# Standard deviations from which an error is an outlier. Normal noise passes this about once in 10¹²
# samples. The margin is for a noise level that is itself estimated, and that varies with the input.
OUTLIER_SIGMAS = 7.0
# Standard deviations within which an estimate agrees with a value, such as a whole count. A true
# value fails this once in 16,000.
AGREEMENT_SIGMAS = 4.0
# The noise is taken to be at least this share of a charge, or of a level's step. No circuit is
# modelled more closely, and a real pulse is a whole count to within this by a chance under 1 %.
MIN_NOISE = 1e-3
# It is taken to be at most this share, at which a whole event is only just an outlier. A larger
# misfit comes of so many faults that they would otherwise pass for noise.
MAX_NOISE = 1 / OUTLIER_SIGMAS
# A fault explains a misfit only if mending it lowers what is not noise by this factor. A real pulse
# or step has flanks, which leave more.
MIN_MISFIT_DROP = 30.0
# Leaving out more samples hides more of a real signal, so each further one multiplies that factor.
DROP_PER_SAMPLE = 6.0

# What a circuit can do

# An interval this many times shorter than its neighbours is bounce. A real one would need an input
# of several times the bias.
BOUNCE_RATIO = 4.0
# Edges in one burst of bounce. A longer burst is an oscillation, and is left to the error bar.
MAX_BOUNCE_EDGES = 32
# An input at this share of the one that stops the circuit may have driven it to its rail.
NEAR_THE_RAIL = 0.85
# Idle intervals. In an interval this long the input averages 0.6 of the one that stops the circuit,
# so its peaks may pass that.
SLOW_INTERVAL = 2.5
# Idle intervals. In an interval this long the input averages 0.9 of it, so the circuit has as good
# as stopped.
STALLED_INTERVAL = 10.0
# Idle intervals, of which a carrier's period has two. A longer interval has skipped a pulse.
SKIPPED_PULSE = 2.2

# What the samples around a fault can tell

# Nyquist periods. In a longer hole a pulse within the band could hide, so no count is sure.
MAX_HOLE = 2.25
# The samples that are judged together. At a density of 1.5, a third of them are spare.
WINDOW = 24
# The events to each side whose noise, faults and misfits say what to expect at a place. They fill
# enough windows for a quantile.
NEIGHBOURHOOD = 16 * WINDOW
# The share of faulty events from which one window in two holds a second fault.
MANY_FAULTS = 0.5 / WINDOW
# The faults that are sought in one window. More would leave too few samples to check them.
MAX_FAULTS = 4
# A jump of this many charges in an ASDM's running integral calls for a full check there. Among
# 40,000 single faults, on tones of up to 0.9 of the bias, the least jump was 0.08.
ROUGH_JUMP = 0.06
# One hypothesis is chosen over another if its χ² is lower by this, which is odds of 20,000 to 1.
CLEAR_LEAD = 20.0
