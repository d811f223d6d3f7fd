"""Sizes beyond which a request is refused, before memory is spent on it."""

# Formulas and expressions.
FORMULA_CHARACTERS = 20_000
EXPRESSION_CHARACTERS = 20_000
NESTING = 30  # of brackets and operators; sqlglot's parser runs out of Python's stack at about 45
DESIGN_COLUMNS = 2_000
LEVELS = 1_000  # of one categorical factor
POLYNOMIAL_DEGREE = 12
SPLINE_COLUMNS = 100

# Options.
POPULATIONS = 500  # that `subgroup` and `by` make together
COMPARISONS = 30  # pairs of values of var, in one fit
DRAWS = 20_000
TAUS = 999  # of a quantile regression
PERCENTILES = 999  # at which effects are reported
VARIABLES = 500  # that one analysis describes
GRID_POINTS = 5_000  # at which one variable's distribution is evaluated
STRATA = 10_000
IMPLICATES = 200  # completed data sets, under multiple imputation

# Numbers that are held at once.
STORED_DRAW_VALUES = 200_000_000  # draws x taus x design columns, and draws x resampling units
QUANTILE_FIT_VALUES = 50_000_000  # rows x columns that one quantile fit gathers in memory
ABSORBED_VALUES = 60_000_000  # levels of fixed effects x (design columns and the outcome)
