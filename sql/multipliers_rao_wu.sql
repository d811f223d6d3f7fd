-- Rao and Wu's bootstrap for strata: each draw picks m - 1 of a stratum's m PSUs, with replacement.
-- There is a row for each pick, with its cell in a matrix of draws by PSUs. The caller adds them
-- up, and scales the counts.
--
-- `plan` has a row for each PSU. The PSUs of a stratum are numbered consecutively.
--   first_psu, m        the stratum's first PSU, and how many it has
WITH draws AS (
    SELECT (number - {start}) * {psus} AS first_cell, key AS draw_key
    FROM sfx_keys({start}, {stop}, {draw_salt})
), psus AS (
    SELECT * FROM plan JOIN sfx_keys(0, {psus}, {psu_salt}) AS keys(psu, psu_key) USING (psu)
)
-- The random number of each PSU but the stratum's first picks one of the m.
-- sfx_mix (in mixer.sql) is uniform on the integers below 2^32.
SELECT first_cell + first_psu + ((sfx_mix(xor(psu_key, draw_key)) * m) >> 32) AS cell
FROM psus, draws WHERE psu > first_psu
UNION ALL
-- The only PSU of a stratum is picked in half of the draws, by the top bit.
SELECT first_cell + psu
FROM (SELECT * FROM psus WHERE m = 1) AS lonely, draws
WHERE sfx_mix(xor(psu_key, draw_key)) >> 31 = 1
