-- How much does the offer's effect vary? The run also goes to the schema that the profile names.
FROM sfx_spe(
    '{{ ref("customers") }}', 'spend ~ offer * (tenure + plan)',
    var := 'offer', row_id := 'id', run := 'offer', replace := true
)
