"""The constants of `discover` that were chosen by their effect on its errors, with the reasons.

A penalty is on the scale of twice a log likelihood, and a length is in standard deviations. The
benchmark ``remedies`` halves and doubles each. Tolerances and limits stay beside their code.
"""

# The density of the noise.
BANDWIDTH = 0.6  # times n^(-1/5); below the rule for a Gaussian, to keep edges and peaks
TAIL_START = 3.0  # tails beyond this are squeezed, so that one bandwidth serves them too
SHAPE_PENALTY = 8.0  # of any shape but the Gaussian; chance gains about this much
SHAPE_WEIGHT_IF_GAUSSIAN = 0.3  # if no noise shows a shape; resamples have twice the chance gain
SHAPE_PRIOR_ROWS = 30  # a shape that is seen in so many complete rows counts half
KNOTS = 9  # tanh curves that make up the density's score function; enough for two modes

# The edges.
LENIENCE = 0.6  # a parent is first tried at this fraction of its penalty; some only pay together
SELECTION_PENALTY = 3.0  # of an edge in the last choice, whose order was picked to favour edges
SLIGHT_EFFECT = 0.07  # the typical partial correlation that a misfit leaves where no edge is
FLAW_PENALTY = 0.01  # for each row: of a transformed scale, and of an edge once any flaw is seen
PARAMETER_PENALTY = 2.0  # for each further parameter of an edge; as chi-square's quantiles rise
VARIANCES_BETWEEN_GROUPS = (0, 0.01, 0.05, 0.3)  # of a slope; its prior is their equal mixture

# The ranking of arrows.
ROWS_FOR_HALF_WEIGHT = 3  # for each variable; with so many, a noise's shape and curves count half
GAPS_TO_DOUBT_A_SHAPE = 10  # in a column; the rows that they take out move a cost by about 2

# The search.
NEIGHBOURS = 6  # that a variable may pass in one move; the cost of a move grows with it
FIRST_TEMPERATURE = 3.0  # of the annealing; enough to cross half an edge's penalty
ANNEALING_EFFORT = 150  # sweeps, times the rows for each variable; with many rows descent is enough
EFFORT_FROM_A_POOR_START = 1500  # the same, if the initial order came from another model
MOST_ANNEALING_SWEEPS = 30  # bounds the time of a wide table
SHORTLIST = 16  # columns that a variable is first compared with, or tries as parents
MOST_CANDIDATES = 64  # in a long list, however many the rows; a table of more variables is wide
ROWS_PER_CANDIDATE = 8  # in between; with fewer, chance parents crowd out real ones

# Hidden causes and loops. These penalties are multiples of an edge's.
LOADING_PENALTY = 0.5  # a hidden cause's children come together, so each is less of a surprise
HIDDEN_CAUSE_PENALTY = 1.0  # for its skewness and its kurtosis
SECOND_ARROW_PENALTY = 0.5  # more for the second arrow of a pair, which mimics many a misfit
HIDDEN_SKEWNESS = 2.0  # the prior's deviation; that of exponential noise
HIDDEN_KURTOSIS = 6.0  # likewise
LEAST_NOISE_SHARE = 0.15  # of a residual; with less, a hidden cause stands in for the variable
PATIENCE = 40  # jumps in a row that find no better model; under 10 variables, more
SHORT_PATIENCE = 4  # from starts that are good already: the DAG, or in a resample the optima
RIVAL_MARGIN = 1.0  # behind the best optimum, of one that a resample may start from
WEIGHT_OF_CUMULANTS = 2.0  # beside the likelihood, in the choice among whole models
LEAST_LEAD = 1.0  # over the DAG, for a model that the caller asked for
DECISIVE_LEAD = 2.0  # for one that was not asked for; models that are nearer are about as good
DENSITY_ERROR = 0.05  # for each row; by so much a true hidden cause of a pair can seem to lose
UNEXPLAINED_MISFIT = 0.2  # of a DAG's overdispersion; a model that leaves more is not decisive
CLEAR_U = 0.2  # of a residual's variance; a skewed hidden cause can put nearly so much in a U
# Curves mimic some of a hidden cause, so only these shares of their gain count for the DAG.
CURVES_AGAINST_A_DECISION = 2 / 3
CURVES_AGAINST_A_LEAD = 1 / 3

# Screens. A length is in a variable's usual spread.
TYPICAL_MOVE = 4.0  # of a variable that responds to an experiment
PRIOR_MOVES = 0.3  # of other variables, that each experiment is credited with before any is seen
UNSEEN_RESPONSE = 0.1  # the odds of an edge whose effect is not seen to move, to one whose is
SATURATION = 0.5  # of a predicted move; by so much a line is off, away from where it was measured
TRANSMISSION_FACTOR = 2.0  # heavy tails pass for effects, and make the estimate up to half too low

# The kinds of column.
LARGEST_COUNT = 100  # of a mean; larger counts are as good as continuous
SMALL_COUNT = 10  # of a mean; below it, a model for numbers cannot stand in for one of counts
COARSE_TIES = 0.25  # of the other rows, at the value beside a point mass; no tail can be read off
MOST_HIDDEN = 0.85  # of a column's cells; if more were drawn, the copula would decide its edges
LEAST_OWN_PART = 0.3  # of the rows; if a smaller mass misfits, skewed noise is the likelier cause
CENSORING_MISFIT = 0.4  # of what a point mass says of other columns; clipping a cause leaves 0.3

# The flaws.
ROWS_TO_JUDGE_FLAWS = 5  # for each variable and four more; with fewer, chance looks like a flaw
SMOOTH_PARENTS = 5  # the strongest ones, whose effects may be nonlinear
NONLINEARITY_PENALTY = 0.07  # for each row; a reversed linear effect can gain about so much
CLEAR_NONLINEARITY = 0.1  # the gain in each row that a hidden cause seldom mimics; for the checks
STEPS = 2  # of Fisher's scoring, and of each alternation; the third changes little
FINEST_STEP = 0.1  # finer rounding is below the bandwidth
COARSE_ROUNDING = 0.5  # with larger steps a rare value is no outlier, and a curve means nothing
OUTLIER_Z = 4.5  # a Gaussian cell lies further off once in 150,000
GROSS_OUTLIER_Z = 10.0  # one row this far off distorts every slope
MOST_ROWS_SET_ASIDE = 0.25  # of a wide table; beyond that, replacing the outlier cells does better
COMMON_OUTLIER_FRACTION = (
    0.25  # of extreme rows; if more are outliers, the rest are taken for outliers too
)
GROSS_OUTLIER_FRACTION = (
    0.001  # of rows that are gross outliers; noise with a variance seldom reaches it
)
