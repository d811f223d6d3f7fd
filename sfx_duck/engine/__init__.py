"""Where the data lives: opening it, querying it and scanning it in batches.

`sources.open_source` gives an `Engine` (base.py) for whatever the user passed as `data`: DuckDB
(duck_engine.py), Spark (spark/), or a copy in DuckDB of a table that lives elsewhere (copied.py).
The engine *stages* the columns that a fit needs: it runs one query and keeps the result as batches.
Every later pass over the data is a `Rows.scan` (rows.py) of those batches (batch.py).
"""
