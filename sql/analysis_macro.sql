-- One of the macros that `register` adds, such as sfx_spe. sfx_duck/plugin/macros.py fills the
-- blanks in braces. The macro is temporary, because it needs a Python function.
--
-- Read it from the inside out:
--   1. Send the call to the Python function as JSON. The function runs on a connection of its own,
--      so the macro also tells it what this connection sees: its settings, and a count and a hash
--      of the data's rows. The listener prepares Ctrl-C; its value is not used.
--   2. Raise the function's error, if it gave one. Else make a row of each struct in its list.
--   3. Make a column of each field of those structs.
CREATE OR REPLACE TEMP MACRO {name}({data_and_formula}, {option_parameters}) AS TABLE
SELECT {columns}
FROM (
    SELECT unnest(sfx_row)
    FROM (
        SELECT unnest(
            CASE WHEN sfx_answer.error IS NULL THEN sfx_answer.rows ELSE error(sfx_answer.error) END
        ) AS sfx_row
        FROM (
            SELECT {function}(to_json({{
                'connection': current_connection_id(),
                'statement': current_query_id(),
                'listening': {listener}(TRUE),
                'search_path': current_setting('search_path'),
                'TimeZone': current_setting('TimeZone'),
                'query': {query},
                'fingerprint': (
                    SELECT {fingerprint} FROM query(coalesce({query}, 'SELECT 1')) AS sfx_source
                ),
                'data': data,
                'formula': formula,
                'options': {{{option_fields}}}
            }})) AS sfx_answer
        )
    )
)
