-- The rows of {name} in the run that last wrote any.
SELECT {columns}
FROM {table}
-- COLLATE C tells runs apart by letter case, whatever the connection's default collation.
WHERE run COLLATE C = (
    SELECT run FROM {runs}
    WHERE {fills_table} AND run COLLATE C IN (SELECT run FROM {table})
    ORDER BY written_at DESC NULLS LAST LIMIT 1
)
