-- Standard exponentials.
SELECT draw, unit,
       CAST(-ln((sfx_mix(xor(unit_key, draw_key)) + 5e-1) / 4294967296e0) AS FLOAT) AS multiplier
FROM sfx_keys(0, {units}, {unit_salt}) AS units(unit, unit_key),
     sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
