-- Does the offer work, and for whom? The whole study also goes to the schema that the profile names.
FROM sfx_study(
    '{{ ref("customers") }}', 'spend ~ offer * (tenure + plan)',
    var := 'offer', row_id := 'id', propensity := 0.5, run := 'offer', replace := true
)
