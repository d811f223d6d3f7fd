"""Refuse to start vl-convert where that would end the program.

It turns charts into pictures and self-contained pages by running V8, which reserves far more
addresses than it uses. Under `ulimit -v` that can fail, and V8 then aborts the whole process. So
under such a limit, another process tries first.
"""

from __future__ import annotations

import functools
import mmap
import subprocess
import sys
from pathlib import Path

from sfx_duck.errors import SfxError

_TRIAL = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]), int(sys.argv[1])))
import vl_convert
vl_convert.vegalite_to_svg({"mark": "point"})
"""
_GIB = 2**30


# Cached, since V8 reserves its addresses only once. A refusal is not cached.
@functools.cache
def require_room_to_draw() -> None:
    """Raise SfxError if this process's limit on addresses leaves V8 too few."""
    if sys.platform != "linux":
        return
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return
    pages_in_use = int(Path("/proc/self/statm").read_text().split()[0])
    room = max(0, limit - pages_in_use * mmap.PAGESIZE)
    trial = subprocess.run([sys.executable, "-c", _TRIAL, str(room)], capture_output=True)
    if trial.returncode != 0:
        raise SfxError(
            f"Cannot draw charts under ulimit -v, which allows {limit / _GIB:,.1f} GiB of "
            "addresses here: the program that draws them reserves more, though it uses little. "
            "Store the run with write, and run sfx-duck report where there is no such limit. "
            "A chart can still be saved as .json."
        )
