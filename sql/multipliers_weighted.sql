-- The weighted bootstrap: each PSU's multiplier in each draw is a standard exponential, -ln(u).
-- sfx_mix (in mixer.sql) is uniform on the integers below 2^32. Adding a half and dividing by 2^32
-- gives a u strictly between 0 and 1. The exponents make the literals doubles, not decimals.
-- A multiplier comes with its cell in a matrix of draws by PSUs.
SELECT (draw - {start}) * {psus} + psu AS cell,
       CAST(-ln((sfx_mix(xor(psu_key, draw_key)) + 5e-1) / 4294967296e0) AS FLOAT) AS multiplier
FROM sfx_keys(0, {psus}, {psu_salt}) AS psus(psu, psu_key),
     sfx_keys({start}, {stop}, {draw_salt}) AS draws(draw, draw_key)
