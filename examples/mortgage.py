"""The mortgage study of "SortedEffects: Sorted Causal Effects in R" (The R Journal, 2020).

How much does being Black raise the probability that a mortgage is denied, and for whom?
Needs the examples extra. Usage: python examples/mortgage.py [FOLDER]
"""

import argparse
from pathlib import Path

from ibis import _

import sfx_duck as sfx
from sfx_duck.demo import FORMULA, mortgage_data

PERCENTILES = [k / 100 for k in range(2, 99)]
RATIOS = {"p_irat": "Debt / income", "hse_inc": "Housing expenses / income"}


def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)

    def keep(name, table):
        table.to_pandas().to_csv(out / f"mortgage_{name}.csv", index=False)

    fit = sfx.fit(FORMULA, mortgage_data(), var="black", method="logit")

    curve = fit.spe(us=PERCENTILES)
    print(curve, end="\n\n")
    keep("table_1_average", curve.tables["ape"])
    keep("table_2_curve", curve.tables["spe"])
    curve.chart(
        title="Effect of being Black on the probability of a mortgage denial",
        y_title="Change in the probability of denial",
    ).save(out / "mortgage_curve.png")

    who = fit.ca()
    print(who, end="\n\n")
    means = who.tables["ca_moments"]
    keep("table_3_means", means["variable", "most", "most_se", "least", "least_se"])
    keep("table_4_differences", means["variable", "diff", "diff_se", "p_joint", "p_pointwise"])
    who.chart().save(out / "mortgage_differences.png")

    spread = fit.ca(variables=list(RATIOS), interest="dist")
    for name, title in RATIOS.items():
        spread.chart(name, x_title=title).save(out / f"mortgage_cdf_{name}.png")

    sets = fit.subpop(variables=list(RATIOS))
    print(sets, end="\n\n")
    first_ten = sets.tables["units"].filter(_.sfx_most).order_by("id").head(10)
    print("The first ten of the most affected applicants:")
    print(first_ten["id", "deny", "black", *RATIOS, "ccred", "sfx_effect"].to_pandas().to_string())
    keep("table_5_most_affected", first_ten)
    keep("table_6_statistics", sets.tables["subpop_stats"].filter(_.affected == "most"))
    sets.chart(
        *RATIOS,
        overlap=True,
        x_title=RATIOS["p_irat"],
        y_title=RATIOS["hse_inc"],
        x_limits=(0, 1.5),
        y_limits=(0, 1.5),
    ).save(out / "mortgage_sets.png")

    print(f"\nTables and figures are in {out}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", nargs="?", type=Path, default="out", help="the output folder")
    main(parser.parse_args().out)
