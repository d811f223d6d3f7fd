-- The traits that go with the effect: clear in the model, and confirmed by the outcomes.
WITH counted AS (
    -- With several arms, each comparison gets an equal share of alpha.
    SELECT run, greatest(1, count(DISTINCT comparison)) AS comparison_count
    FROM {variation} GROUP BY run
), ranked AS (
    -- Each population's verdict, and its p-value's rank as a share of the run's tests.
    SELECT
        run, population, comparison AS tested_comparison, verdict, p_value, traits,
        alpha / comparison_count AS alpha, comparison_count,
        count(p_value) OVER (PARTITION BY run ORDER BY p_value)
            / count(p_value) OVER (PARTITION BY run) AS rank_share
    FROM {variation} JOIN {runs} USING (run) JOIN counted USING (run)
    WHERE analysis = 'ca' AND interest = 'moment'
), varying AS (
    -- Runs of earlier releases have no verdict. For them, Benjamini and Hochberg's rule keeps all
    -- of the model's p-values up to the largest that is small enough.
    SELECT run, population, tested_comparison, comparison_count, verdict, alpha, traits FROM ranked
    QUALIFY coalesce(
        verdict = 'confirmed',
        p_value <= max(p_value) FILTER (p_value <= alpha * rank_share) OVER (PARTITION BY run)
    )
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
    p_robust,  -- P-value if the formula is true, allowing for all traits that were tested.
    p_outcomes,  -- P-value on the outcomes. NULL in runs of earlier releases, which are unchecked.
    comparison  -- The values of var that are compared.
FROM {ca_moments} JOIN varying USING (run, population)
WHERE p_robust <= alpha AND (verdict IS NULL OR p_outcomes <= alpha)
    AND (comparison_count = 1 OR comparison = tested_comparison)
    AND list_contains(traits, variable)
