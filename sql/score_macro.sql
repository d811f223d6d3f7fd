-- Scores any table with one run's fitted effect. A stored macro looks tables up where it is called,
-- not where it is stored, so this one carries its constants and reads none of ours.
--
-- sfx_duck/store/duck/scoring.py fills in the names in braces. The labels, thresholds and
-- tolerances are lists with one entry for each population or, with several arms, for each
-- population in each comparison. Read from the innermost query outwards.
CREATE MACRO {name}(sfx_rows) AS TABLE
-- 3. Rank each effect within its population.
SELECT
    COLUMNS(lambda name: NOT starts_with(lower(name), 'sfx_')),
    {labels}[sfx_population_number] AS sfx_population,
    {effect_names},
    CASE WHEN sfx_effect IS NOT NULL THEN {percentile} END AS sfx_percentile,
    CASE
        WHEN sfx_effect >= {most_thresholds}[sfx_population_number]
                - {tolerances}[sfx_population_number] THEN
            CASE
                WHEN sfx_effect <= {least_thresholds}[sfx_population_number]
                    + {tolerances}[sfx_population_number] THEN 'both'
                ELSE 'most'
            END
        WHEN sfx_effect <= {least_thresholds}[sfx_population_number]
            + {tolerances}[sfx_population_number] THEN 'least'
        WHEN sfx_effect IS NOT NULL AND sfx_population_number IS NOT NULL THEN 'middle'
    END AS sfx_group,
    CASE WHEN sfx_effect IS NOT NULL THEN sfx_shrunk_effect END AS sfx_shrunk_effect{arm_names}
FROM (
    -- 2. Repeat a row for each population that holds it. If none does, keep it once, with NULL.
    SELECT
        *,
        unnest(CASE WHEN len(sfx_memberships) > 0 THEN sfx_memberships ELSE [NULL] END)
            AS sfx_population_number
    FROM (
        -- 1. Compute each row's effects, and list the numbers of the populations that hold it.
        -- With several arms, a row is repeated for each comparison. Columns from an earlier
        -- scoring are left out.
        SELECT
            COLUMNS(lambda name: NOT starts_with(lower(name), 'sfx_')),
            {memberships} AS sfx_memberships,
            {effect_columns}
        FROM {rows}
    )
)
