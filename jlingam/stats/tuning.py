"""The constants of `discover` that were chosen by their effect on its errors, with the reasons.

A price is on the scale of twice a log likelihood, and a length is in standard deviations. The
benchmark ``remedies`` halves and doubles each. Tolerances and limits stay beside their code.
"""

# The density of the noise.
BANDWIDTH = 0.6  # times n^(-1/5); below the rule for a Gaussian, to keep edges and peaks
REACH = 3.0  # tails beyond this are squeezed, so that one bandwidth serves them too
SHAPE_PRICE = 8.0  # of any shape but the Gaussian; chance gains about this much
TRUST_IF_GAUSSIAN = 0.3  # in shapes, if no noise shows one; resamples have twice the chance gain
ROWS_FOR_A_SHAPE = 30  # a shape seen in so many complete rows counts half
BENDS = 9  # in the density's score function; enough for two modes

# The edges.
LENIENCE = 0.6  # a parent is tried at this share of its price, since some only pay together
EXTRA_PRICE = 3.0  # of an edge in the last choice, whose order was picked to favour edges
SLIGHT_EFFECT = 0.07  # the typical partial correlation that a misfit leaves between strangers
PRICE_OF_A_FLAW = 0.01  # for each row, of a curved scale, and of an edge once any flaw is seen
PRICE_OF_A_LEVEL = 2.0  # for each further parameter of an edge; as chi-square's quantiles rise
SPREADS = (0, 0.01, 0.05, 0.3)  # prior variances of a slope between groups

# The search.
NEIGHBOURS = 6  # that a variable may pass in one move; the cost of a move grows with it
FIRST_TEMPERATURE = 3.0  # enough to cross the price of half an edge
EFFORT = 150  # hot sweeps, times the rows for each variable; with many rows descent is enough
POOR_EFFORT = 1500  # the same, if the first order was found under another model
MOST_HOT_SWEEPS = 30  # bounds the time of a wide table
SHORTEST_LIST = 16  # columns that a proposal tries, however few the rows
LONGEST_LIST = 64  # however many
ROWS_FOR_A_CANDIDATE = 8  # in between; with fewer, chance parents crowd out real ones

# The flaws.
ROWS_FOR_A_VERDICT = 5  # for each variable and four more; with fewer, chance looks like a flaw
SMOOTH_PARENTS = 5  # the strongest ones, which may have curves
PRICE_OF_CURVES = 0.07  # for each row; a reversed line can mimic about so much
CLEAR_CURVES = 0.1  # the gain in each row that a hidden cause seldom mimics; for the checks
STEPS = 2  # of Fisher's scoring, and of each alternation; the third changes little
FINEST_STEP = 0.1  # finer rounding is below the bandwidth
FEW_VALUES = 0.5  # with coarser steps a rare value is no stray, and a curve means nothing
LARGEST_COUNT = 100  # of a mean; larger counts are as good as continuous
FAR = 4.5  # a Gaussian cell lies further off once in 150,000
GROSS = 10.0  # one row this far off bends every slope
COMMON_SHARE = 0.25  # of extreme rows; if more are strays, the rest are taken for strays too
GROSS_SHARE = 0.001  # of rows that are gross; noise with a variance seldom reaches it
