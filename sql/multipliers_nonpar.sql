-- Multinomial counts: each draw picks as many units as there are, with replacement.
-- A unit that is not picked has no row, and the multiplier 0.
SELECT draw, (sfx_mix(xor(unit_key, draw_key)) * {units}) >> 32 AS picked,
       CAST(count(*) AS FLOAT) AS multiplier
FROM sfx_keys(0, {units}, {unit_salt}) AS units(unit, unit_key),
     sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
GROUP BY draw, picked
