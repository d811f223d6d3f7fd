-- Adds sfx_hash to some rows: a 32-bit hash of a 64-bit key and a salt, which puts rows in buckets.
-- The key is hashed because a position modulo the bucket count would stratify a sorted table.
-- This is sfx_mix of mixer.sql without macros, since it runs in the database of the user.
-- From the inside out: sfx_h0 folds the two halves of the key and the salt into 32 bits, sfx_h1 and
-- sfx_h2 are two rounds of xorshift and multiply, and a last xorshift gives the hash.
SELECT *, xor(sfx_h2, sfx_h2 >> 15) AS sfx_hash FROM (
    SELECT *, (xor(sfx_h1, sfx_h1 >> 15) * 1935289751) & 4294967295 AS sfx_h2 FROM (
        SELECT *, (xor(sfx_h0, sfx_h0 >> 16) * 569420461) & 4294967295 AS sfx_h1 FROM (
            SELECT *, (({key} & 4294967295) + (({key} >> 32) & 4294967295) * 1935289751 + {salt})
                      & 4294967295 AS sfx_h0
            FROM ({rows}) AS keyed
        ) AS once
    ) AS twice
) AS mixed
