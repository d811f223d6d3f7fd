"""Mistakes and surprises of a first use each get a plain word."""

import duckdb
import pytest

import sfx_duck as sfx
from sfx_duck.cli import main
from tests.support import people, table


def fit(formula="y ~ d * x", data=None, **options):
    return sfx.fit(formula, people() if data is None else data, var="d", draws=20, **options)


def test_very_few_clusters_are_counted_and_warned_of():
    printed = " ".join(str(fit(cluster="g").spe()).split())
    assert "draws of 3 clusters" in printed and "only 2 degrees of freedom" in printed


def test_equal_effects_get_advice_and_no_rounding_noise():
    contrast = fit("y ~ d + x", by="g").contrast("a", "b")
    assert (table(contrast, "spe_contrast").estimate == 0).all()
    assert "are equal in g=a and g=b" in str(contrast)
    for result in (contrast, fit("y ~ d + x").spe()):
        assert "the same effect. To let it vary by trait, add" in " ".join(str(result).split())
    assert not fit().spe().notes


def test_a_confidence_level_given_as_alpha():
    with pytest.raises(sfx.OptionError, match=r"For 95% confidence, give 0\.05\."):
        fit(alpha=0.95)


def test_a_database_given_as_a_file(tmp_path):
    duckdb.connect(tmp_path / "people.duckdb").close()
    with pytest.raises(sfx.DataError, match="is a DuckDB database"):
        fit(data=tmp_path / "people.duckdb")


def test_a_count_under_logit():
    with pytest.raises(sfx.DataError, match=r"I\(visits > 0\)"):
        fit("visits ~ d", method="logit")


def test_a_fixed_dispersion_is_said():
    assert "fixed at 1" in fit("visits ~ d", method="negativebinomial").notes[0]


def test_a_text_outcome_is_named_with_its_level_and_drawn_once():
    data = people().assign(state=lambda d: d.hit.map({0: "ill", 1: "well"}))
    fitted = fit("state ~ d * x", data, method="logit")
    assert "the probability of state = well" in str(fitted.spe())
    spec = fitted.ca(variables=["state", "g"]).chart("state", "g").to_json()
    assert "state: well" in spec and "state: ill" not in spec and "g: a" in spec


def test_the_command_names_its_own_flags_and_refuses_early(tmp_path, capsys):
    people().to_parquet(path := str(tmp_path / "people.parquet"))
    assert main(["spe", path, "y ~ x", "--var", "x", "--var-type", "categorical"]) == 1
    assert "--compare" in capsys.readouterr().err
    job = [path, "y ~ d * x", "--var", "d", "--into", str(tmp_path / "r.duckdb"), "--run", "r"]
    assert main(["spe", *job, "--draws", "20"]) == 0
    capsys.readouterr()
    assert main(["ca", *job, "--draws", "10"]) == 1
    printed = capsys.readouterr()
    assert "its draws is 20, not 10" in printed.err and not printed.out
