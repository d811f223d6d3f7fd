"""Read data files into DuckDB: CSV, Excel, JSON, Parquet, Arrow, Stata, SPSS and SAS.

Start at `open_file` in `opening.py`. It finds the files (`paths.py`), tells their format
(`formats.py`), and calls that format's `read(context)`, which returns a SELECT for the rows.
Formats whose cells are text share the `text` folder, which decides each column's type.

Whatever a reader guesses, skips or converts, it tells the user in a note.
Importing this package loads no heavy library: a format's module is imported when it is needed.
"""

from sfx_duck.readers.opening import Opened, open_file
from sfx_duck.readers.options import READ_OPTIONS

__all__ = ["READ_OPTIONS", "Opened", "open_file"]
