-- Scores any table with one run's fitted effect. A stored macro looks tables up where it is called,
-- not where it is stored, so this one carries its constants and reads none of ours.
CREATE MACRO {name}(sfx_rows) AS TABLE
SELECT
    COLUMNS(lambda name: NOT starts_with(lower(name), 'sfx_')),
    {labels}[sfx_at] AS sfx_population,
    {tau}sfx_effect,
    CASE WHEN sfx_effect IS NOT NULL THEN {percentile} END AS sfx_percentile,
    CASE
        WHEN sfx_effect >= {most}[sfx_at] - {tolerances}[sfx_at] THEN
            CASE WHEN sfx_effect <= {least}[sfx_at] + {tolerances}[sfx_at] THEN 'both' ELSE 'most' END
        WHEN sfx_effect <= {least}[sfx_at] + {tolerances}[sfx_at] THEN 'least'
        WHEN sfx_effect IS NOT NULL AND sfx_at IS NOT NULL THEN 'middle'
    END AS sfx_group
FROM (
    -- A row for each population that holds it, and one with NULL if none does.
    SELECT *, unnest(CASE WHEN len(sfx_in) > 0 THEN sfx_in ELSE [NULL] END) AS sfx_at
    FROM (
        SELECT
            COLUMNS(lambda name: NOT starts_with(lower(name), 'sfx_')),
            list_filter({memberships}, lambda sfx_code: sfx_code IS NOT NULL) AS sfx_in,
            {effect}
        FROM query_table(sfx_rows)
    )
)
