-- The sorted effects, as in the paper's table 2.
SELECT
    run,  -- The run's name.
    population,  -- The subgroup's label, or 'all'.
    u,  -- The percentile, from 0 to 1.
    estimate AS "Est",  -- The effect at this percentile.
    se AS "SE",  -- Standard error.
    pointwise_lower AS "PLB",  -- Lower end of the pointwise interval.
    pointwise_upper AS "PUB",  -- Upper end of the pointwise interval.
    uniform_lower AS "ULB",  -- Lower edge of the uniform band.
    uniform_upper AS "UUB",  -- Upper edge of the uniform band.
    robust_lower AS "RLB",  -- Lower edge of the band to rely on.
    robust_upper AS "RUB",  -- Upper edge of the band to rely on.
    comparison  -- The values of var that are compared.
FROM {spe}
