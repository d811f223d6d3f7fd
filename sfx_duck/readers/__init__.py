"""Files as DuckDB queries. Importing this package loads no heavy library."""

from sfx_duck.readers.opening import Opened, open_file
from sfx_duck.readers.options import READ_OPTIONS

__all__ = ["READ_OPTIONS", "Opened", "open_file"]
