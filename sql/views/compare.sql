-- {name} of the most recent runs side by side: each run's {estimate}, and its standard error.
SELECT {columns}
FROM (
    SELECT * REPLACE (
        CASE WHEN count(DISTINCT comparison COLLATE C) OVER (PARTITION BY run COLLATE C) > 1
            THEN comparison
        END AS comparison
    )
    FROM {table}
    -- COLLATE C tells runs apart by letter case, whatever the connection's default collation.
    WHERE run COLLATE C IN ({run_names})
)
GROUP BY {key_positions}, comparison
ORDER BY comparison NULLS FIRST, {key_positions}
