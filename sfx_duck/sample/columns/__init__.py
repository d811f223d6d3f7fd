"""Which of the source's columns a fit uses, and the SQL that reads them.

`roles.py` resolves the formula and the options to columns, with the help of `resolver.py`.
`design.py` then turns the formula's terms into the columns to stage: to copy out of the database.
"""
