-- The mixer of mixer.sql on a 64-bit key, without macros: it runs in the user's own database.
-- Hash the key: taking a position modulo the bucket count would stratify a sorted table.
SELECT *, xor(sfx_h2, sfx_h2 >> 15) AS sfx_hash FROM (
    SELECT *, (xor(sfx_h1, sfx_h1 >> 15) * 1935289751) & 4294967295 AS sfx_h2 FROM (
        SELECT *, (xor(sfx_h0, sfx_h0 >> 16) * 569420461) & 4294967295 AS sfx_h1 FROM (
            SELECT *, (({key} & 4294967295) + (({key} >> 32) & 4294967295) * 1935289751 + {salt})
                      & 4294967295 AS sfx_h0
            FROM ({rows}) AS keyed
        ) AS once
    ) AS twice
) AS mixed
