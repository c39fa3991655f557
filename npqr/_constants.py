"""The constants of the default fit and corridor that were chosen by simulation.

`examples/studies/constants.py` halves and doubles each, so they are read at the time of use.
"""

# The corridor's window holds no more rows than one of this many reference bandwidths.
WIDEST_WINDOW = 1.5
# How far the noise's shape is expected to move a standard error away from its pooled value.
SHAPE_VARIATION = 0.2
# A window is widened until it expects this many rows beyond the level, per coefficient.
TAIL_ROWS = 2 / 3
# The multiple of the Cornish-Fisher term by which a limit is lengthened.
SKEW_ALLOWANCE = 1.0
# The relative variance of the local scale, in multiples of its variance at a central point.
SCALE_UNCERTAINTY = 2.5
# Mallows' penalty is 2, which follows the noise into small bandwidths too often.
BANDWIDTH_PENALTY = 2.5
# The like penalty in choosing the window of the local scale.
SCALE_PENALTY = 3.0
