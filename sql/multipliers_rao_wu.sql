-- Rao and Wu: m - 1 of a stratum's m units, with replacement, times m / (m - 1).
-- `plan` has each unit's stratum, as its first unit and m, and the clusters that the unit holds.
WITH numbers AS (
    SELECT draw, plan.*, sfx_mix(xor(unit_key, draw_key)) AS number
    FROM plan JOIN sfx_keys(0, {units}, {unit_salt}) AS units(unit, unit_key) USING (unit),
         sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
), picks AS (
    SELECT draw, first_unit + ((number * m) >> 32) AS unit, count(*) AS times
    FROM numbers WHERE unit > first_unit GROUP BY ALL
)
-- This is m / (m - 1) where units are clusters. Where they are buckets of unequal size, it
-- keeps the stratum's size fixed, as the design did.
SELECT draw, unit, CAST(
    times * stratum_clusters / sum(times * clusters) OVER (PARTITION BY draw, first_unit)
    AS FLOAT) AS multiplier
FROM picks JOIN plan USING (unit)
UNION ALL
-- A stratum of one cluster: no variance if it was certain, else variance about the grand mean.
SELECT draw, unit, CASE WHEN certain THEN 1 ELSE 2 * (number >> 31) END
FROM numbers WHERE m = 1
