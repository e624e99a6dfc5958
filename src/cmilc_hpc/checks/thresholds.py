"""The thresholds and limits that several checks share. The others stand beside the check that uses them.

Unless its comment derives it, a threshold is a convention: the comment says what it tells apart, and not that the
value is the best one. Together they are held to docs/validation.md#checks-and-null-tests.
"""

# Enough to mention. A Gaussian error passes it once in 370 trials.
NOTABLE_SIGMAS = 3
# Enough to name a fault among the many parameters of a dataset. A Gaussian error passes it once in 150,000 trials.
CLEAR_SIGMAS = 4.5
# For an error that counts every pixel or mode as independent, which those of the foregrounds are not.
STRICT_SIGMAS = 6
# A covariance of the channels needs this many values for each channel. With under one, it is singular on any sky.
LEAST_MODES_PER_CHANNEL = 4
# The CMB is looked for from this l on. Below it there are few modes, and the foregrounds are at their brightest.
LOWEST_ELL = 20
# Maps that must add up, as components or splits do, may differ by this share in gain.
LARGEST_GAIN_ERROR = 0.005
# Cutting a map, or smoothing Q and U as scalars, mixes in power from above lmax. It is done at this many times lmax.
WIDER_BAND = 1.5
# A signal that is either there in full or absent, as the CMB in a channel is, counts as there above this share.
PRESENT_SHARE = 0.3
