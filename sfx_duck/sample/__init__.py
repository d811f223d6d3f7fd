"""From a source and options to the rows, populations and draws that a fit uses.

`planning.py` decides everything that needs only small queries, and gives a `SamplePlan`.
`Sample.read`, in `sample.py`, then stages the rows: it copies the columns that the fit needs out
of the database, so that they can be scanned many times.

    columns/     which of the source's columns are used, and the SQL that reads them
    resampling/  what is resampled, and each row's weight in each draw
    checks/      warnings about data that fits without an error and yet misleads
"""
