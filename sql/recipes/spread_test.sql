-- Do effects vary? The verdict says. p_value and the spread, net of noise, take the formula as true.
SELECT
    population, verdict, p_outcomes, p_value, noise_share, real_sd, real_sd_lower, real_sd_upper,
    comparison
FROM sfx.variation
WHERE run = 'mortgage';
