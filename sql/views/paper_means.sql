-- Both groups' means, as in the paper's tables 3 and 7.
SELECT
    run,  -- The run's name.
    population,  -- The subgroup's label, or 'all'.
    concat_ws('_', variable, level) AS name,  -- The variable, and a factor's level.
    most AS "Most",  -- Mean among the most affected.
    most_se AS "Most SE",  -- Its standard error.
    least AS "Least",  -- Mean among the least affected.
    least_se AS "Least SE",  -- Its standard error.
    comparison  -- The values of var that are compared.
FROM {ca_moments}
