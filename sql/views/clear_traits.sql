-- The traits that clearly go with the effect, in the populations whose effects clearly vary.
WITH ranked AS (
    -- Each population's test of variation, and its p-value's rank as a share of the run's tests.
    SELECT
        run, population, p_value, alpha, traits,
        count(p_value) OVER (PARTITION BY run ORDER BY p_value)
            / count(p_value) OVER (PARTITION BY run) AS rank_share
    FROM {variation} JOIN {runs} USING (run)
    WHERE analysis = 'ca' AND interest = 'moment'
), varying AS (
    -- Benjamini and Hochberg's rule: keep all p-values up to the largest that is small enough.
    SELECT run, population, alpha, traits FROM ranked
    QUALIFY p_value <= max(p_value) FILTER (p_value <= alpha * rank_share) OVER (PARTITION BY run)
)
SELECT
    run,  -- The run's name.
    population,  -- The subgroup's label, or 'all'.
    variable,  -- The trait.
    level,  -- The level of a factor; NULL for a number.
    slope,  -- How much higher the effect is per unit of the trait, or in this level.
    slope_se,  -- Standard error of slope.
    slope * sd AS slope_per_sd,  -- The same per standard deviation, to compare traits by.
    most_plain,  -- The trait's mean where the effects are highest.
    least_plain,  -- Its mean where they are lowest.
    p_robust  -- P-value, allowing for all traits that were tested.
FROM {ca_moments} JOIN varying USING (run, population)
WHERE p_robust <= alpha AND list_contains(traits, variable)
