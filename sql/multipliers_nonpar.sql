-- The ordinary bootstrap: each draw picks as many PSUs as there are, with replacement.
-- sfx_mix (in mixer.sql) is uniform below 2^32, so times the PSUs and over 2^32 it picks one.
-- There is a row for each pick, and the caller adds them up to multinomial counts. A GROUP BY would
-- cost twice what making the rows does.
SELECT draw,
       (sfx_mix(xor(psu_key, draw_key)) * {psus}) >> 32 AS picked_psu,
       CAST(1 AS FLOAT) AS multiplier
FROM sfx_keys(0, {psus}, {psu_salt}) AS psus(psu, psu_key),
     sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
