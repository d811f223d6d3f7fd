-- {name} of the most recent runs side by side: each run's {estimate}, and its standard error.
SELECT {columns}
FROM {table}
-- COLLATE C tells runs apart by letter case, whatever the connection's default collation.
WHERE run COLLATE C IN ({run_names})
GROUP BY {key_positions}
ORDER BY {key_positions}
