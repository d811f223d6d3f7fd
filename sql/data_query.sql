-- A macro's argument `data` as a query. sfx_duck/plugin/macros.py fills in the files' extensions.
CASE
    -- It is a query already.
    WHEN regexp_matches(data, '(?i)^[\s(]*(select|from|with)[\s(*"]') THEN data
    -- It is a path: it has no double quote, and has a slash, a star or a known extension.
    WHEN regexp_matches(data, '(?i)^[^"]*([/\\*][^"]*|\.({extensions}))$') THEN NULL
    -- It names a table.
    ELSE 'FROM query_table(''' || system.main.replace(data, '''', '''''') || ''')'
END
