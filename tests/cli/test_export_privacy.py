"""An export says when it holds single people's values, and one flag leaves them out."""

import duckdb
import pandas as pd

import sfx_duck as sfx
from tests.support import people

DATA = people(200).assign(
    salary=lambda f: 50_000.25 + f.id * 7,
    mail=lambda f: ("person" + f.id.astype(str) + "@example.test").where(f.id < 30, "none"),
)


def exposed(folder):
    """How many people's salaries and addresses can be read in the folder's files."""
    text = "".join(path.read_text() for path in folder.iterdir())
    return sum(str(value) in text for value in [*DATA.salary, *DATA.mail[:30]])


def test_export(command, folder):
    fit = sfx.fit("y ~ d * salary", DATA, var="d", draws=5)
    with duckdb.connect("runs.duckdb") as con:
        fit.spe().write("curve", con, draws=True)
        fit.ca(variables=["mail", "g"]).write("mail", con, draws=True)
        fit.ca(variables=["salary"], interest="dist").write("pay", con, draws=True)
        fit.subpop().write("pay", con, weights=True)
    assert "real values" not in command("export runs.duckdb curve -o curve")
    printed = command("export runs.duckdb -o all --format csv")
    assert "--aggregates-only" in printed and "'units_pay.csv'" in printed.splitlines()[-1]
    assert exposed(folder / "all") == 230

    assert "Left out" in command("export runs.duckdb -o safe --format csv --aggregates-only")
    assert exposed(folder / "safe") == 0
    assert set(pd.read_csv("safe/ca_moments.csv").level) == {"none", "a", "b", "c"}
    assert (folder / "safe/spe.csv").read_text() == (folder / "all/spe.csv").read_text()
    again = command("export runs.duckdb -o all --format csv --aggregates-only --replace")
    assert "still has" in again and "'units_pay.csv'" in again.splitlines()[-1]
