-- A 32-bit integer mixer. Both constants are below 2^31, so no product overflows a BIGINT.
-- DuckDB's hash() would change between releases, and random() is not a function of its row.
CREATE MACRO sfx_stir(h, shift, factor) AS (xor(h, h >> shift) * factor) & 4294967295;
CREATE MACRO sfx_fold(h) AS xor(h, h >> 15);
CREATE MACRO sfx_mix(h) AS sfx_fold(sfx_stir(sfx_stir(h, 16, 569420461), 15, 1935289751));

CREATE MACRO sfx_seed_key(seed, salt) AS
    sfx_mix(xor(sfx_mix(xor(sfx_mix(salt), seed >> 32)), seed & 4294967295));
CREATE MACRO sfx_key(number, seed, salt) AS
    sfx_mix((sfx_mix(number) + sfx_seed_key(CAST(seed AS BIGINT), CAST(salt AS BIGINT))) & 4294967295);

-- The random number of a unit in a draw is sfx_mix(xor(unit_key, draw_key)).
CREATE MACRO sfx_units(units, seed) AS TABLE
    SELECT range AS unit, sfx_key(range, seed, 1) AS unit_key FROM range(units);
CREATE MACRO sfx_draws(start, stop, seed) AS TABLE
    SELECT range AS draw, sfx_key(range, seed, 2) AS draw_key FROM range(start, stop);
