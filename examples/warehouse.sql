-- Made-up customers for docs/warehouse.md, in PostgreSQL. Half were sent an offer, at random.
-- It raises the chance to stay by 25 points in a customer's first month, falling to 0 after four years.

CREATE FUNCTION pg_temp.chance(id bigint, purpose text) RETURNS float8 LANGUAGE sql
RETURN ('x' || left(md5(purpose || id), 6))::bit(24)::int / 2 ^ 24;

CREATE TEMP TABLE people AS
SELECT
    id,
    CASE WHEN pg_temp.chance(id, 'region') < 0.8 THEN 'EU' ELSE 'US' END AS region,
    CASE WHEN pg_temp.chance(id, 'plan') < 0.3 THEN 'plus' ELSE 'basic' END AS plan,
    floor(48 * pg_temp.chance(id, 'tenure'))::int AS tenure,  -- in months
    (pg_temp.chance(id, 'offer') < 0.5)::int AS offer
FROM generate_series(1, 11000) AS id;

CREATE TABLE customers AS
SELECT
    *,
    (pg_temp.chance(id, 'stayed') < 0.4 + tenure / 200.0 + offer * (48 - tenure) / 192.0)::int AS stayed
FROM people WHERE id <= 10000;

CREATE TABLE new_customers AS SELECT id, region, plan, tenure FROM people WHERE id > 10000;
