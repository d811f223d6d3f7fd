"""Which cars lose the most fuel economy to extra weight? Needs no download and no extra.

Usage: python examples/cars.py [FOLDER]
"""

import argparse
from pathlib import Path

from vega_datasets import local_data

import sfx_duck as sfx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", nargs="?", type=Path, default="out", help="the output folder")
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

study = sfx.study(
    "Miles_per_Gallon ~ tons * (Horsepower + Origin) + I(tons^2) + Year",
    local_data.cars(),
    var={"tons": "Weight_in_lbs / 2000"},
    variables=["Weight_in_lbs", "Horsepower", "Origin"],
    labels={"Miles_per_Gallon": "miles per gallon", "Weight_in_lbs": "weight in pounds"},
    noun="cars",
)
print(study)
study.chart(y_title="Miles per gallon, per extra ton").save(out / "cars_curve.html")
study.report(out / "cars.html")
