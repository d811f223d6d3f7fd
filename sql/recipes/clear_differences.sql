-- The traits that the outcomes confirm, largest first. The mortgage study has none: only its model
-- says that effects vary.
SELECT variable, level, slope, most_plain, least_plain, p_robust, p_outcomes, comparison
FROM sfx.clear_traits
WHERE run = 'mortgage'
ORDER BY abs(slope_per_sd) DESC;
