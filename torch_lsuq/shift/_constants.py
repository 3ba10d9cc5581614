"""Every constant that moves the posterior. docs/posterior.md gives each one's origin.

They are read as attributes of this module, so that benchmarks/constants.py can vary them.
"""

# A class with fewer source rows is made up to so many with what the scaled model expects of it.
FULL_CLASS = 20

# The prior on the mix has Gamma shares. A mild shift has one of the first shapes, around the
# source's mix. Any other has one of the second, around it or with this chance around the even mix.
MILD_SHAPES, OTHER_SHAPES = (4.0, 16.0, 64.0), (0.15, 0.4, 1.0, 4.0)
CHANCE_OF_EVEN = 0.8
# Estimates take most shifts to be mild. Intervals and sets must hold for the others too.
CHANCE_OF_MILD, CHANCE_OF_MILD_IN_DRAWS = 0.95, 0.01

# From this p-value of the alarm's test on, drift is likelier than not.
EVEN_ODDS = 0.001

# The share of drift's variance that is no smooth tilt of the logits.
ROUGH_SHARE = 0.3

# Drift t explains half of an apparent shift where clarity = (MIMICRY * t)**2 * disagreement.
MIMICRY = 170.0

# A wrong correction does harm, so for the weights a drift t is likelier by 1 + FAINT_DRIFT / t.
FAINT_DRIFT = 0.02

# The labels drift too, unseen: their intraclass correlation has the odds HIDDEN_DRIFT * t.
HIDDEN_DRIFT = 3.0

# An estimator's weights stand while they are expected to lose under the first of these, in nats a
# row. By the second they have given way to the posterior's.
TOLERATED_LOSS = (0.01, 0.03)

# Sets take the mix that is so many deviations toward more misses, as its errors are skewed.
CAUTION = 0.4

ALARM_LEVEL = 0.01
