-- The ten applicants with the largest effects, or nobody if the ranking could be noise.
-- Unless the verdict is 'confirmed', the ranking is only the model's.
-- In a run with several arms, also join on comparison = sfx_comparison.
SELECT id, p_irat, ccred, sfx_effect, coalesce(verdict, 'not checked') AS verdict
FROM sfx.units_mortgage JOIN sfx.variation ON run = 'mortgage' AND population = sfx_population
WHERE sfx_most AND p_value <= 0.1 AND verdict IS DISTINCT FROM 'none'
ORDER BY sfx_effect DESC, id
LIMIT 10;
