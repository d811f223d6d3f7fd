-- Cut the effects by any column, in the model or not: here, condominiums against houses.
SELECT
    condo,
    count(*) AS applicants,
    avg(sfx_effect) AS mean_effect,
    avg((sfx_group = 'most')::INTEGER) AS share_most_affected
FROM sfx.score_mortgage('loans')
GROUP BY condo
ORDER BY condo;
