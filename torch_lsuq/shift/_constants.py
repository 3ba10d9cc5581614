"""The constants that move the posterior, beside the five of ``DriftPrior``.

docs/theory.md gives each one's origin. They are read as attributes of this module, so that tests
and benchmarks/constants.py can vary them.
"""

# With fewer rows than this, a class of the source is made up with what the scaled model expects of
# it, and a target is drawn toward the source's mix.
FULL_CLASS = 20

# The shape of the Gamma prior on each share of the mix. Laplace's method overstates a share near 0,
# and this shape gives it about the mean that Jeffreys' 1/2 would give without that approximation.
PRIOR_SHAPE = 0.3

# An estimator's weights stand while they are expected to lose under the first of these, in nats a
# row. By the second they have given way to the posterior's.
TOLERATED_LOSS = (0.01, 0.03)

ALARM_LEVEL = 0.01  # a convention, which moves no estimate
