-- Rao and Wu's bootstrap for strata: each draw picks m - 1 of a stratum's m PSUs, with replacement,
-- and a PSU's multiplier is the times that it was picked, times m / (m - 1).
--
-- `plan` has a row for each PSU. The PSUs of a stratum are numbered consecutively.
--   first_psu, m        the stratum's first PSU, and how many it has
--   clusters            the clusters in this PSU: 1, unless PSUs are buckets of clusters
--   stratum_clusters    the clusters in the stratum
--   certain             whether a stratum's only cluster was sampled with certainty
WITH random_numbers AS (
    -- sfx_mix (in mixer.sql) is uniform on the integers below 2^32.
    SELECT draw, plan.*, sfx_mix(xor(psu_key, draw_key)) AS random_bits
    FROM plan JOIN sfx_keys(0, {psus}, {psu_salt}) AS psus(psu, psu_key) USING (psu),
         sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
), picks AS (
    -- The random number of each PSU but the stratum's first picks one of the m.
    SELECT draw, first_psu + ((random_bits * m) >> 32) AS psu, count(*) AS times
    FROM random_numbers WHERE psu > first_psu GROUP BY ALL
)
-- The factor on `times` is m / (m - 1) where PSUs are clusters. Where they are buckets of unequal
-- size, it keeps the stratum's size fixed, as the design did.
SELECT draw, psu, CAST(
    times * stratum_clusters / sum(times * clusters) OVER (PARTITION BY draw, first_psu)
    AS FLOAT) AS multiplier
FROM picks JOIN plan USING (psu)
UNION ALL
-- A stratum of one cluster has no variance if the cluster was certain. Otherwise its multiplier is
-- 0 or 2 by the top bit, which gives it a variance about the grand mean.
SELECT draw, psu, CASE WHEN certain THEN 1 ELSE 2 * (random_bits >> 31) END
FROM random_numbers WHERE m = 1
