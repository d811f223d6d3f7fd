-- Standard exponentials.
SELECT draw, unit,
       CAST(-ln((sfx_mix(xor(unit_key, draw_key)) + 5e-1) / 4294967296e0) AS FLOAT) AS multiplier
FROM sfx_units({units}, {seed}), sfx_draws({start}, {stop}, {seed})
