-- The rows that the scoring macro starts from, in a run with several arms: each with its fitted and
-- shrunk effects in every comparison, side by side.
(
    SELECT COLUMNS(lambda name: NOT starts_with(lower(name), 'sfx_')), {effects}
    FROM query_table(sfx_rows)
)
