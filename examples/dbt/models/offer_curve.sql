-- How much does the offer's effect vary? This reads the study that offer_answers has stored.
-- depends_on: {{ ref("offer_answers") }}
FROM {{ target.schema }}_sfx.spe WHERE run = 'offer'
