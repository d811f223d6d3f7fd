"""The warnings and errors that the command sql prints."""

import pytest

CALL = "'people', 'z ~ d * x', var := 'd', draws := 50"


def test_a_statements_warnings_follow_it_once(command):
    both = f"CREATE TABLE t AS SELECT 1 FROM sfx_ca({CALL}), sfx_subpop({CALL})"
    printed = command(f'sql data.duckdb -c "{both}; SELECT 2"')
    assert printed.count("Warning: With no clear sign that effects vary") == 1
    assert "Warning" not in command(f'sql data.duckdb -c "FROM sfx_ca({CALL.replace("z", "y")})"')


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (f"sfx_spe({CALL}, metod:='ols')", "sfx_spe has no option 'metod'. Did you mean 'method'?"),
        (f"SFX_CA({CALL}, variables := struct_pack(a := 'x'), Sead => 2)", "Did you mean 'seed'?"),
        ("sfx_spe('people')", "name := value"),
    ],
)
def test_a_misspelt_option_gets_a_short_message(command, call, message):
    printed = command(f'sql data.duckdb -c "FROM {call}"', 1)
    assert message in printed and len(printed) < 400
