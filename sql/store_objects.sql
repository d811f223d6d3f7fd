-- The tables and views of the schema sfx with their comments and columns, and the temporary ones
-- (of no kind), which would hide them from a view. Names ignore letter case, as SQL does.
WITH objects AS (
    SELECT database_name, schema_name, table_name, 'TABLE' AS kind, comment FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, 'VIEW', comment FROM duckdb_views()
    WHERE NOT internal
)
SELECT
    lower(table_name),
    CASE WHEN database_name <> 'temp' THEN kind END,
    objects.comment,
    list(column_name ORDER BY column_index)
FROM objects LEFT JOIN duckdb_columns() USING (database_name, schema_name, table_name)
WHERE database_name = 'temp' OR (database_name = {catalog} AND lower(schema_name) = 'sfx')
GROUP BY ALL
