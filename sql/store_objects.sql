-- A row for each table and view in one schema of one database, with its comment and columns.
-- Temporary tables and views are listed too, with a NULL kind, since one would hide our table of
-- the same name from a view. Names are in lower case, because SQL ignores letter case.
WITH objects AS (
    SELECT database_name, schema_name, table_name, 'TABLE' AS kind, comment
    FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, 'VIEW', comment
    FROM duckdb_views()
    WHERE NOT internal
)
SELECT
    lower(table_name),
    CASE WHEN database_name <> 'temp' THEN kind END,
    objects.comment,
    list(column_name ORDER BY column_index)
FROM objects LEFT JOIN duckdb_columns() USING (database_name, schema_name, table_name)
WHERE database_name = 'temp' OR (database_name = {catalog} AND lower(schema_name) = lower({schema}))
GROUP BY ALL
