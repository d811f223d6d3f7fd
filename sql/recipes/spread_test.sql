-- A test of your own from the stored draws: is the 90th percentile of the effect above the 10th?
WITH spreads AS (
    SELECT draw, max(estimate) FILTER (u = 0.9) - max(estimate) FILTER (u = 0.1) AS spread
    FROM sfx.draws
    WHERE run = 'mortgage' AND population = 'all' AND quantity = 'spe'
    GROUP BY draw
)
SELECT
    sample.spread,
    (quantile_cont(drawn.spread, 0.75) - quantile_cont(drawn.spread, 0.25)) / 1.3489795 AS se,
    (1 + count(*) FILTER (abs(drawn.spread - sample.spread) >= abs(sample.spread)))
        / (1 + count(*)) AS p
FROM spreads AS sample, spreads AS drawn
WHERE sample.draw = 0 AND drawn.draw > 0
GROUP BY sample.spread;
