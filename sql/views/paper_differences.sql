-- Differences between the groups' means, as in the paper's tables 4 and 8.
SELECT
    run,  -- The run's name.
    population,  -- The subgroup's label, or 'all'.
    concat_ws('_', variable, level) AS name,  -- The variable, and a factor's level.
    diff AS "Estimate",  -- The most affected's mean minus the least affected's.
    diff_se AS "SE",  -- Standard error.
    p_joint AS "Joint p",  -- P-value adjusted for all differences of the population.
    p_category AS "Category p",  -- P-value adjusted for all levels of the variable.
    p_pointwise AS "Pointwise p",  -- Two-sided p-value of this difference alone.
    p_robust AS "Robust p",  -- The p-value to rely on: the others assume that effects clearly vary.
    comparison  -- The values of var that are compared.
FROM {ca_moments}
