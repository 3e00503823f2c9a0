"""Numbers on which several layers must agree."""

# A run warns when its low-rank error, or its step's, passes this share of the spread, as it then shows in a plot.
LARGE_ERROR, LARGE_STEP_ERROR = 0.05, 0.1
# The fractional parts of its multiples spread evenly, however many are taken, and keep in step with no grid.
GOLDEN = (5**0.5 - 1) / 2
