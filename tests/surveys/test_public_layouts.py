"""Each call in docs/surveys.md, on a synthetic file laid out as its survey is."""

import re
from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from tests.support import ROOT, people, table
from tests.surveys import replicates

PAGE = (ROOT / "docs" / "surveys.md").read_text(encoding="utf-8")
CALLS = dict(re.findall(r"^\| ([A-Z ]+) \| `(.*)` \|$", PAGE, re.M))
DATA = people(960).assign(w=lambda d: (100 * d.w).round())
PSU = DATA.id.to_numpy() // 3
PLAUSIBLE_VALUES = DATA.y.to_numpy()[:, None] + np.random.default_rng(0).normal(size=(960, 10)) / 2


class Survey(NamedTuple):
    data: object  # laid out as the publisher's file
    factors: np.ndarray  # (rows, replicates)
    scale: float  # in the publisher's variance formula
    plausible_values: int  # 0 if the outcome is observed


def published(weight, prefix, factors, scale, score_template=None, **more_columns):
    """A file with replicate weights. `score_template` names ten plausible values, if it has any."""
    scores = {}
    if score_template:
        for number, values in enumerate(PLAUSIBLE_VALUES.T, start=1):
            scores[score_template.format(number)] = values
    data = replicates.beside(DATA, factors, prefix=prefix)
    data = data.assign(**{weight: DATA.w}, **more_columns, **scores)
    return Survey(data, factors, scale, len(scores))


def by_the_manuals_code(name, **files):
    """The relation that the manual's recipe calls `name`, made from these tables."""
    con = duckdb.connect()
    for table_name, frame in files.items():
        con.from_df(frame).create(table_name)
    recipes = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    (recipe,) = (code for code in recipes if f"{name} = con.sql" in code)
    namespace = {"con": con}
    exec(recipe, namespace)
    return namespace[name]


def cps_asec():
    """The replicates' file has lower-case names, another order, and a hundredth of MARSUPWT."""
    factors = replicates.successive_differences(PSU, 160)
    position = 41 + DATA.id % 3
    persons = DATA.assign(PH_SEQ=PSU + 1, PPPOS=position, MARSUPWT=DATA.w)
    weights = pd.DataFrame({"h_seq": PSU + 1, "PPPOS": position, "pwwgt0": DATA.w / 100})
    weights = replicates.beside(weights, factors, weights="pwwgt0", prefix="pwwgt")
    cps = by_the_manuals_code("cps", pppub=persons, repwgt=weights.sample(frac=1, random_state=0))
    return Survey(cps, factors, 4 / 160, plausible_values=0)


def scf():
    counts = np.random.default_rng(1).multinomial(960, np.full(960, 1 / 960), 999).T
    main = pd.concat(
        DATA.assign(
            YY1=DATA.id,
            Y1=10 * DATA.id + index + 1,
            X42001=DATA.w,
            score=PLAUSIBLE_VALUES[:, index],
        )
        for index in range(5)
    )
    # The SCF leaves a household's cells blank in the replicates that did not draw it.
    times_drawn = np.where(counts > 0, counts, np.nan)
    weights = replicates.beside(DATA, np.where(counts > 0, 1.0, np.nan), prefix="WT1B")
    weights = replicates.beside(weights, times_drawn, weights=None, prefix="MM")
    joined = by_the_manuals_code("scf", main=main, rw=weights.assign(YY1=DATA.id))
    return Survey(joined, counts, 1 / 999, plausible_values=5)


def timss(zones):
    """SPSS stores the zones as doubles."""
    students = DATA.assign(TOTWGT=DATA.w, JKZONE=PSU // 2 % zones + 1.0, JKREP=PSU % 2)
    students = students.assign(
        **{f"ASMMAT0{index + 1}": PLAUSIBLE_VALUES[:, index] for index in range(5)}
    )
    halves = np.hstack([replicates.paired(PSU, zones), 2 - replicates.paired(PSU, zones)])
    return Survey(by_the_manuals_code("timss", students=students), halves, 0.5, plausible_values=5)


LAYOUTS = {
    "ACS": lambda: published("PWGTP", "pwgtp", replicates.successive_differences(PSU, 80), 4 / 80),
    "CPS ASEC": cps_asec,
    "SIPP": lambda: published(
        "WPFINWGT", "REPWGT", replicates.fay(PSU, 240), 1 / 60, REPWGT0=DATA.w
    ),
    "SCF": scf,
    "NHANES": lambda: published(
        "WTMEC2YR", "rw", replicates.paired(PSU, 15), 1, SDMVSTRA=PSU // 2 % 15, SDMVPSU=PSU % 2 + 1
    ),
    "PISA": lambda: published("W_FSTUWT", "W_FSTURWT", replicates.fay(PSU, 80), 1 / 20, "PV{}MATH"),
    "TIMSS": lambda: timss(zones=125),
    "PIAAC": lambda: published("SPFWT0", "SPFWT", replicates.paired(PSU, 80), 1, "PVLIT{}"),
    "RECS": lambda: published("NWEIGHT", "NWEIGHT", replicates.delete_a_group(PSU, 60), 59 / 60),
}


def test_the_manual_has_every_survey():
    assert list(CALLS) == list(LAYOUTS)


def by_the_publishers_formula(survey):
    """The average effect and its standard error."""
    if not survey.plausible_values:
        estimate, variance = replicates.by_formula(DATA, survey.factors, survey.scale)
        return estimate, variance**0.5
    estimates, variances = [], []
    for scores in PLAUSIBLE_VALUES.T[: survey.plausible_values]:
        data = DATA.assign(y=scores)
        estimate, variance = replicates.by_formula(data, survey.factors, survey.scale)
        estimates.append(estimate)
        variances.append(variance)
    estimate, se, _ = replicates.rubin(estimates, variances)
    return estimate, se


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name == "SCF" else name for name in LAYOUTS],
)
def test_the_call_gives_the_publishers_error(name):
    survey = LAYOUTS[name]()
    outcome = "score" if survey.plausible_values else "y"
    options = eval(f"dict({CALLS[name]})")
    result = sfx.spe(f"{outcome} ~ d * x", survey.data, var="d", **options)
    estimate, se = by_the_publishers_formula(survey)
    ape = table(result, "ape").iloc[0]
    is_bootstrap = name in ("SCF", "NHANES")
    assert ape.estimate == pytest.approx(estimate, abs=se / 10 if is_bootstrap else 1e-9)
    assert ape.se == pytest.approx(se, rel=0.1 if is_bootstrap else 1e-9)
    assert not result.warnings
