-- Statistics of the groups in the latest subpop, a column per variable, as in the paper's table 6.
SELECT {columns}
FROM (
    -- Turn the six statistics of each stored row into six rows.
    SELECT
        run, population, affected, variable, comparison,
        unnest(range(6)) AS statistic_order,
        unnest(['Min', '1st Quartile', 'Median', 'Mean', '3rd Quartile', 'Max']) AS statistic,
        unnest([min, q1, median, mean, q3, max]) AS amount
    FROM {subpop_stats}
    WHERE run COLLATE C = {run}
)
-- The first four columns are run, population, affected and statistic.
GROUP BY 1, 2, 3, 4, comparison
ORDER BY comparison, 2, 3 DESC, min(statistic_order)
