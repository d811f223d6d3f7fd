-- A bootstrap standard error for any statistic, from the run's own weights: here, the denial rate.
WITH rates AS (
    UNPIVOT (
        SELECT sum(deny * COLUMNS('^sfx_w\d+$')) / sum(COLUMNS('^sfx_w\d+$'))
        FROM sfx.weights_mortgage
    ) ON COLUMNS(*) INTO NAME draw VALUE rate
)
SELECT
    (SELECT sum(deny * sfx_weight) / sum(sfx_weight) FROM sfx.weights_mortgage) AS denial_rate,
    stddev_samp(rate) AS se
FROM rates;
