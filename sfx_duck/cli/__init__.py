"""The command `sfx-duck`.

So that `--help` is quick, nothing heavy is imported until a command runs.

    arguments            the commands and their flags
    analysis_arguments   the flags of an analysis, made from its options
    values               lists and pairs as they are typed in a shell
    analyse              the analyses and `demo`
    script               `sql`
    score                `score`
    stored               the commands on stored runs
    source, files        the data that a command reads, and the files that it writes
"""

from __future__ import annotations

import atexit
import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sfx_duck.cli.arguments import build_parser
from sfx_duck.errors import SfxError
from sfx_duck.passwords import without_passwords

__all__ = ["main"]

# A shell reports 128 plus the signal's number for a program that the signal ended.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141

_OBJECTS_BETWEEN_COLLECTIONS = 200_000

# An option that a message names. Those that are everyday words count only before = or :.
_OPTION_IN_MESSAGE = re.compile(
    r"\b(?:(?:compare|cluster|strata|refit|method)(?==)|into(?=:)|lonely_strata)"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this program's, and give its exit status."""
    if argv is None:
        argv = sys.argv[1:]
        _tune_own_process()
    try:
        _run_command(argv)
    except KeyboardInterrupt:
        print("sfx-duck: interrupted", file=sys.stderr)
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        # As under `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except (SfxError, OSError) as error:
        message = without_passwords(str(error), *argv)
        print(f"sfx-duck: {_with_flag_spellings(message)}", file=sys.stderr)
        return 1
    return 0


def _tune_own_process() -> None:
    """Spare a short command the work that Python and OpenBLAS do in case it is a long one."""
    # Analyses hold BLAS to one thread, so its other threads would only start and spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and no garbage. Look for it less often, and not at all on the way
    # out among those that are still alive.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _run_command(argv: Sequence[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal cannot show must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser(argv).parse_args(argv)
    module_name, function_name = arguments.handler.split(":")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        module = importlib.import_module(f"{__name__}.{module_name}")
        handler = getattr(module, function_name)
        handler(arguments)
    sys.stdout.flush()


def _with_flag_spellings(message: str) -> str:
    """Messages name options as Python does, so add how the command spells them."""
    options = dict.fromkeys(_OPTION_IN_MESSAGE.findall(message))
    if not options:
        return message
    flags = ", ".join(f"--{option.replace('_', '-')}" for option in options)
    return f"{message} (As an option of the command: {flags}.)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning without Python's file name and line number."""
    print(f"sfx-duck: {without_passwords(str(message))}", file=sys.stderr)
