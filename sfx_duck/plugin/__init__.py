"""Table macros, such as sfx_spe, that start an analysis from SQL.

A macro sends its arguments to a Python function as JSON, and unnests the rows that come back.

    macros        defines the macros and their functions
    macro_call    what a macro sends
    calls         runs the analysis that a call asks for
    call_data     finds a call's data, and tells whether it has changed
    shared_fits   keeps recent fits for later calls
    interrupts    passes Ctrl-C on to the analysis
    dbt           adds the macros to every dbt model
"""

from sfx_duck.plugin.macros import register

__all__ = ["register"]
