-- The average effect, as in the paper's table 1.
SELECT
    run,  -- The run's name.
    population,  -- The subgroup's label, or 'all'.
    estimate AS "Est",  -- The average partial effect.
    se AS "SE",  -- Standard error.
    lower AS "LB",  -- Lower end of the interval.
    upper AS "UB",  -- Upper end of the interval.
    comparison  -- The values of var that are compared.
FROM {ape}
