"""`python -m sfx_duck` is the command `sfx-duck`."""

import sys

from sfx_duck.cli import main

if __name__ == "__main__":
    sys.exit(main())
