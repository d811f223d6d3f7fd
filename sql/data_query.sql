-- A macro's argument `data` as a query: it is one already, or the path of a file (NULL), or a table.
CASE
    WHEN regexp_matches(data, '(?i)^[\s(]*(select|from|with)[\s(*"]') THEN data
    WHEN regexp_matches(data, '(?i)^[^"]*([/\\*][^"]*|\.({endings}))$') THEN NULL
    ELSE 'FROM query_table(''' || system.main.replace(data, '''', '''''') || ''')'
END
