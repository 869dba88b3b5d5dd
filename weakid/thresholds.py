"""The thresholds at which weakid chooses another formula, test or approximation."""

# From core/data/wide_rows.py
# Instruments are many from the first number on, or from the second if they have so many entries.
MANY_INSTRUMENTS = 100
MANY_INSTRUMENTS_IF_LARGE = 30
LARGE_INSTRUMENT_ENTRIES = 5e7

# From problems/many_instruments.py
# The jackknife has more power from this many instruments if the small-sample variance has fewer than so
# many degrees of freedom for each, and from the third figure if that variance needs its guard.
JACKKNIFE_INSTRUMENTS = 20
JACKKNIFE_DF_PER_INSTRUMENT = 3
JACKKNIFE_GUARDED_INSTRUMENTS = 40
# With fewer clusters, the signs of their sums all agree more than 5% of the time.
JACKKNIFE_FEWEST_CLUSTERS = 6
# And those of a jackknife: in rows, and in pairs of rows within clusters.
JACKKNIFE_MOST_ROWS = 10**5
JACKKNIFE_MOST_PAIRS = 2 * 10**6

# From inference/registry.py
# With fewer clusters the jackknife LM statistic can hardly reach its critical value, and AR can.
JACKKNIFE_LM_CLUSTERS = 10

# From problems/jackknife.py
# The plain matrix moves a statistic by some standard deviations. It serves below the first figure, if
# there are so many clusters; a test with no other choice warns above the second and stops at the third.
JACKKNIFE_NEGLIGIBLE_SHIFT = 0.1
JACKKNIFE_ENOUGH_CLUSTERS = 50
# With more rows times controls than this, a shift below the second figure is not worth undoing.
JACKKNIFE_LARGE_DATA = 1e7
JACKKNIFE_INVISIBLE_SHIFT = 0.01

# From core/data/hat.py
# Absorbed effects enter exactly while the rows times their levels stay below this, 160 MB.
EXACT_LEVERAGE_ENTRIES = 2e7

# From core/data/effects.py
# Up to this many levels beside those of the widest effect, their equations may be factored.
MOST_DIRECT_LEVELS = 4000

# From core/variance/cr2.py
# The terms of η that join two clusters are summed exactly if that takes fewer operations than this.
CLUSTER_DF_OPERATIONS = 4e9

# From covariance/adjusted/small_sample.py
# On more data than this (rows times controls and instruments), clusters are not adjusted one by one
# if these give none this much leverage in all. Adjusting for them could then change CR2 by 5% at
# most, and the average adjustment, with that for any effects, takes its place.
AVERAGE_LEVERAGE_ENTRIES = 2_000_000
NEGLIGIBLE_CLUSTER_LEVERAGE = 0.05
# The terms of η that join two rows are summed if the rows' leverage is above this, where they could
# change η by as much, and if that takes fewer operations than this.
NOTABLE_ROW_LEVERAGE = 0.02
ROW_DF_OPERATIONS = 2e9

# From covariance/adjusted/working_model.py
# Informative rows per instrument, over the root of the number of instruments: the guard has no weight
# above the first figure. Below the second, large-sample tests fail.
GUARD_ROWS = 16
# It also starts where correlation within clusters cuts their effective number to this share, or to
# this few, unless this many remain. From the last weight on, large-sample tests fail.
GUARD_CLUSTER_SHARE = 0.35
GUARD_ENOUGH_CLUSTERS = 50

# From covariance/adjusted/product_guard.py
# The guard starts where skewness shifts the whitened moments by the root of this, and has full weight
# at twice this. A shift of the root of 0.3 makes a 5% test reject 8.5%.
GUARD_HARMLESS_SHIFT = 0.1

# From core/variance/persistence.py
# Instruments are rare shocks if each rests on fewer periods than this, and than this share of them all.
VOLATILE_FEW_SHOCKS = 20
# Errors are volatile around the shocks if their variance there is this many times the average.
VOLATILE_RATIO = 1.6

# From covariance/spatial.py
# The small-sample tests take the first of these sides, in cutoffs, that leaves enough squares.
CONLEY_ENOUGH_SQUARES = 20

# From problems/linear.py
# Controls are many from this share of the rows, where they inflate a statistic by a ninth and a 5%
# test rejects about 6.5%, and this number, below which any sample is simply small.
MANY_CONTROLS_SHARE = 0.1
MANY_CONTROLS = 10

# From inference/robust_tests/whitened.py
MOST_PARTIALLED = 25
