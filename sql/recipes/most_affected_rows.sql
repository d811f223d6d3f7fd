-- The ten applicants with the largest effects.
SELECT id, p_irat, ccred, sfx_effect
FROM sfx.units_mortgage
WHERE sfx_most
ORDER BY sfx_effect DESC, id
LIMIT 10;
