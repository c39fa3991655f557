"""The tuning constants that modules share or studies vary. Others stand by their code.

They are read at the time of use.
"""

# ---- The smooth estimator and its band. `examples/studies/constants.py` varies these.

# The check loss is smoothed over this many times n^(-1/5) of one row's error.
LOSS_SMOOTHING = 0.7
# Mallows' penalty is 2, which follows the noise into small bandwidths too often.
BANDWIDTH_PENALTY = 2.5
# The like penalty in choosing the window of the local scale.
SCALE_PENALTY = 3.0
# The estimate's steps, on a response with ties, are rounded over so many standard errors.
STEP_ROUNDING = 2.5
# The band's window is this share of the one that suits a local quadratic,
BAND_SHARE = 0.56
# and holds no more rows than one of this many reference bandwidths.
WIDEST_BAND = 1.7
# A quantile's band rests on the signs of so many rows at least, counted by kernel weight.
FEWEST_SIGNS = 18.0
# The share added to the band's standard error for the bias that is left; for a quantile, as much
# again for that of its density.
BIAS_ALLOWANCE = 0.04
# How far the noise's shape is expected to move a standard error away from its pooled value.
SHAPE_VARIATION = 0.2
# A window is widened until it expects this many rows beyond the level, per coefficient.
TAIL_ROWS = 2 / 3
# The multiple of the Cornish-Fisher term by which a limit is lengthened.
SKEW_ALLOWANCE = 1.25

# ---- `examples/studies/discontinuity.py` varies this.

# In a discontinuity's window, squared bias counts this many times, for its interval's sake.
JUMP_BIAS_WEIGHT = 2.0

# ---- No study varies the rest.

# Residuals that jump by so many standard errors more than noise's largest jump show a break,
PLAIN_BREAK = 0.6
# and this share of the jump joins the standard error near it.
BREAK_ERROR = 0.4
# The share of the band's bandwidth that a slope's band takes.
SLOPE_SHARE = 0.88
# Beyond this many errors' worth of rows pinned by controls or effects, the exact band is used.
MOST_PINNED = 0.4
# `WIDEST_BAND`, for the exact estimator.
WIDEST_WINDOW = 1.5
# In its band, a quantile's density keeps this relative error however many rows there are,
DENSITY_ERROR = 0.11
# and the gap to a narrower fit counts as bias beyond this many standard errors.
BIAS_THRESHOLD = 0.75
# The share by which skewness may lengthen a limit; the expansion fails beyond.
LONGEST_SKEW = 0.45
# The tail index of squared deviations from which a variance has no upper limit. At 1 the variance
# is infinite, and the index of a few hundred rows errs by about 0.25.
LONGEST_SQUARES = 0.75
# A limit of a sum with steps is searched for along a few directions. These weigh one stepped
# term against the rest: a little more, and so much that it moves all but alone.
STEP_LEANS = (2.5, 31.0)
# A tied quantile's slope near the fit replaces a long secant's, if it is so many times that.
STEEPER = 1.25
# With more leverage a cluster's residuals say nothing, and the rows' own noise does.
FULL_LEVERAGE = 0.95
# A row's residual is restored for at most this much leverage in a model of the outcome.
MOST_ROW_LEVERAGE = 0.9
# In a test of dominance, a smaller share of the largest error rests on too few rows to be trusted.
LEAST_GAP_ERROR = 1 / 3
# Outside a jump's window, a residual so many times the largest inside is taken for an outlier.
FAR_OUTLIER = 4.0
# A value of a covariate with this share of the rows gets a wider window in an average slope.
COVARIATE_MASS = 0.4
# In an average, a fit whose weights sum to more in absolute value is tried in a wider window.
MOST_MAGNIFIED = 2.5
# A test of the density takes this share of the bandwidth that suits the heights of its two sides.
DENSITY_SHARE = 0.75
# Controls that multiply a jump's variance by more than this are taken to span the jump.
MOST_INFLATION = 3.0
# The weight of a row's own curvature, beside the mean one, in the errors of a linear quantile.
OWN_CURVATURE = 0.9
# In a linear quantile fit, the most that noise in the rows' curvatures may add to a variance.
CURVATURE_NOISE = 0.02
# A shortfall's bandwidths are so many times its quantile's,
SHORTFALL_WIDTH = 1.5
# and its windows expect this many rows in the tail per coefficient; more would flatten a peak.
SHORTFALL_ROWS = 1.0
# The scale of its noise is at least this share of the one that the tail's own rows show.
SHORTFALL_FLOOR = 0.7
# The factor in Andrews' rule for blocks of time. The best point estimate of a variance has 2.42.
BLOCK_LENGTH = 3.0
# So many half-overlapping blocks of time count as one independent unit.
BLOCK_OVERLAP = 1.4
# Errors are rare events where this share of some forty neighbours have one value,
MOSTLY_ONE_VALUE = 0.9
# or where quiet places inflate the pooled variance by this factor.
SWAMPED = 4.0
# In a test of fit, the share of the pooled variance that is a floor under a draw's own.
DRAWN_FLOOR = 0.85
# The multiples of the reference bandwidth at which tests of fit and of shape look.
TEST_LADDER = (0.6, 1.2, 2.4)
# The most by which an estimator noisier than its pseudo-responses counts in the bandwidth.
MOST_VARIANCE_RATIO = 1.3
# Pseudo-responses keep the errors within this share of the tail, either side of a quantile,
WINSORISED = 0.7
# and within at least this share of the rows on its inner side.
LEAST_WINSORISED = 0.25
# The local scale averages over at least so many rows,
SCALE_ROWS = 25.0
# in windows of these multiples of 5 s n^(-1/(4+d)).
SCALE_WINDOWS = (8.0, 2.0, 1.2, 0.75, 0.45, 0.27)

# ---- Tests over windows.

# A family of windows gets this share of the size that the next wider one gets, down to quarters,
NARROWER_SHARE = 0.7
# and windows at single levels get this share of what those over all levels get.
SINGLE_LEVEL_SHARE = 0.8
# An estimate is kept out of averages if, within so many standard errors of it,
STEP_REACH = 4
# a mass point holds its quantile still for so many.
STEP_LENGTH = 2
# A level with a larger share of its rows at such estimates is kept out whole.
MOSTLY_STEPS = 2 / 3
# The least multiples of the reference bandwidth for values, slopes and second derivatives.
WINDOW_BANDWIDTHS = (0.6, 0.8, 1.4)

# ---- Dask DataFrames. `examples/studies/partitions.py` varies the first.

# The rows of the sample from which the pilot is fitted.
PILOT_ROWS = 50_000
# A step of so many standard errors is the last; it leaves about a twentieth of itself.
SETTLED_PASS = 4.0

# ---- Estimates that few units carry.

# A linear quantile's limits are order statistics if its k rows have a smaller k q (1 - q).
FEW_BEYOND = 10.0
# With fewer errors that matter, a variance leans on that of all rows.
FEW_ERRORS = 10.0
# A limit is infinite if a shock that no unit shows could add this share to the variance.
MOST_HIDDEN = 0.5
