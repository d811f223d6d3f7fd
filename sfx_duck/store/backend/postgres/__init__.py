"""Runs in a schema of a PostgreSQL database.

A write is one transaction that only deletes and adds rows, and so blocks no reader. Statements go
straight to the psycopg connection that the Ibis backend holds.

    database       the destination, and the row-level tables with their changing columns
    schema         what the schema holds, and the definitions of tables and views
    locks          how writers take turns, and alter a table without holding up its readers
    statements     queries and COPY
    column_names   the user's column names that PostgreSQL cannot store
    scored_rows    the table or view that the command `score` makes
"""
