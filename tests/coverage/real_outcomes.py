"""Print how often the verdict errs and finds on real outcomes, as a Markdown table."""

import argparse
import functools
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import sfx_duck as sfx
from tests.coverage.real_designs import DESIGNS

ALPHA = 0.1


def fit_run(name, run, pattern, **options):
    """Each design has its own seeds."""
    design = DESIGNS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), run, pattern])
    rows, average = design.sample(rng, pattern)
    rows = rows.filter(regex=f"^({'|'.join(design.traits)}|y|d|unit|year|w|rw[0-9]+)$")
    options = {"var": "d", "seed": run, "threads": 1, "draws": 49} | design.options | options
    return sfx.fit(design.formula, rows, **options), average


def first_row(result, name):
    return result._analyses[0].rows(name)[0]  # Ibis would cost as much as the analysis


def errors(name, run):
    """With one effect for all, every finding is false."""
    fit, _ = fit_run(name, run, pattern=0)
    result = fit.ca(variables=DESIGNS[name].traits)
    variation, traits = first_row(result, "variation"), result._analyses[0].rows("ca_moments")
    return {
        "`p_value` errs": variation["p_value"] <= ALPHA,
        "false `confirmed`": variation["verdict"] == "confirmed",
        "false trait": any(row["p_outcomes"] <= ALPHA for row in traits),
    }


def power(name, run):
    fit, _ = fit_run(name, run, pattern=1, draws=2)
    return {"finds a pattern": fit._fitted.p_outcomes <= ALPHA}


def coverage(name, run):
    """With flexible controls where the design is confounded, as the warning advises."""
    controls = "flexible" if DESIGNS[name].is_confounded else None
    fit, average = fit_run(name, run, pattern=0, controls=controls, draws=20)
    row = first_row(fit.spe(us=[0.5]), "ape")
    covers = row["robust_lower"] <= average <= row["robust_upper"]
    return {"interval covers": np.nan if np.isnan(average) else covers}


def answers(name, run):
    """A study has more ways to find a pattern than the verdict, and so more ways to err."""
    fit, _ = fit_run(name, run, pattern=0, draws=199)
    study = fit.study(analyses=["segments", "validate"], us=[0.5], splits=4)
    verdicts = {row["topic"]: row["verdict"] for row in study._analyses[0].rows("answers")}
    return {
        "`confirmed`": first_row(study, "variation")["verdict"] == "confirmed",
        "differs: Yes": verdicts["differs"] == "Yes",
        "differs: Perhaps": verdicts["differs"] == "Perhaps",
        "targeting: Yes": verdicts["targeting"] == "Yes",
        "scores in doubt": bool(study._analyses[1].record.scores_in_doubt),
    }


PARTS = {"errors": errors, "power": power, "coverage": coverage, "answers": answers}


def one_run(name, parts, run):
    found = {}
    for part in parts:
        found |= PARTS[part](name, run)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="the start of their names; by default all")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    names = [name for name in DESIGNS if name.startswith(tuple(given.designs or [""]))]
    with ProcessPoolExecutor(given.processes) as pool:
        for name in names:
            simulate = functools.partial(one_run, name, given.parts)
            found = pd.DataFrame(pool.map(simulate, range(given.runs), chunksize=5), dtype=float)
            if name == names[0]:
                print(f"| design | {' | '.join(found)} |\n" + "|---" * (found.shape[1] + 1) + "|")
            cells = ["" if np.isnan(mean) else f"{100 * mean:.0f}" for mean in found.mean()]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
