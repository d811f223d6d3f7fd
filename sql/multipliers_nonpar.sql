-- The ordinary bootstrap: each draw picks as many PSUs as there are, with replacement.
-- sfx_mix (in mixer.sql) is uniform below 2^32, so times the PSUs and over 2^32 it picks one.
-- There is a row for each pick, with its cell in a matrix of draws by PSUs. The caller adds them up
-- to multinomial counts: a GROUP BY would cost twice what making the rows does.
SELECT first_cell + ((sfx_mix(xor(psu_key, draw_key)) * {psus}) >> 32) AS cell
FROM sfx_keys(0, {psus}, {psu_salt}) AS psus(psu, psu_key),
     (SELECT (number - {start}) * {psus} AS first_cell, key AS draw_key
      FROM sfx_keys({start}, {stop}, {draw_salt})) AS draws
