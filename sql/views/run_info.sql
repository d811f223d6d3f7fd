-- One row for each run, without lists, so that a join to it repeats nothing.
SELECT
    max(r.run) AS run,  -- The run's name.
    substr({analyses}, 3) AS analyses,  -- What it holds, such as 'spe, ca, ca (dist)'.
    max(r.formula) AS formula,  -- The formula as given.
    max(r.outcome) AS outcome,  -- The formula's left side.
    max(r.var) AS var,  -- The variable whose effect is measured.
    max(r.method) AS method,  -- The model.
    CASE WHEN max(r."where") IS NULL THEN max(r.source)
        ELSE max(r.source) || ', where ' || max(r."where")
    END AS source,  -- What the data was: its table, and the filter that chose its rows.
    max(r.rows_used) AS rows_used,  -- Rows in the fit.
    max(r.rows_dropped) AS rows_dropped,  -- Rows dropped for a missing value.
    max(r.weights) AS weights,  -- The sampling weights, if any.
    max(r.draws) AS draws,  -- The number of draws.
    max(r.alpha) AS alpha,  -- One minus the confidence of its intervals.
    count(DISTINCT n.note) AS warnings,  -- How many of its notes are warnings.
    max(r.units_table) AS units_table,  -- The row-level table of subpop, if any.
    max(r.written_at) AS written_at  -- When it was last written to, in UTC.
FROM {runs} AS r LEFT JOIN {notes} AS n ON n.{key} = r.{key} AND n.is_warning
GROUP BY r.{key}
