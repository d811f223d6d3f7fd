-- What sets the most affected apart, after allowing for all comparisons. Largest first.
SELECT variable, level, most, least, diff / sd AS standardised, p_joint
FROM sfx.ca_moments JOIN sfx.runs USING (run)
WHERE run = 'mortgage' AND analysis = 'ca' AND p_joint < alpha
ORDER BY abs(standardised) DESC;
