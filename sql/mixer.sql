-- Random numbers for the bootstrap, as hashes of the seed, the draw and the PSU (what a draw
-- resamples: a row, a cluster or a bucket of them). DuckDB's hash() would change between releases,
-- and random() is not a function of its row.

-- sfx_mix hashes a 32-bit integer to another: two rounds of xorshift and multiply, and a last
-- xorshift. 4294967295 is 2^32 - 1. Both factors are below 2^31, so no product overflows a BIGINT.
CREATE MACRO sfx_mix_round(bits, shift, factor) AS (xor(bits, bits >> shift) * factor) & 4294967295;
CREATE MACRO sfx_mix_finish(bits) AS xor(bits, bits >> 15);
-- This repeats its argument eight times, so calls must not nest: binding them takes seconds.
CREATE MACRO sfx_mix(bits) AS
    sfx_mix_finish(sfx_mix_round(sfx_mix_round(bits, 16, 569420461), 15, 1935289751));

-- A 32-bit key for each number from `start` up to, but not including, `stop`. The salt is a 32-bit
-- checksum of the seed. PSUs and draws each get keys, under different salts, and the random number
-- of a PSU in a draw is sfx_mix(xor(psu_key, draw_key)).
CREATE MACRO sfx_keys(start, stop, salt) AS TABLE
    SELECT number, sfx_mix(salted) AS key FROM (
        SELECT range AS number, (sfx_mix(range) + salt) & 4294967295 AS salted
        FROM range(start, stop)
    );
