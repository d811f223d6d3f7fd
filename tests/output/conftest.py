"""Data and fits for the tests of summaries, charts and the report."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import sfx_duck as sfx
from tests.output.looking import HOSTILE, HOSTILE_COLUMN, HOSTILE_LEVELS
from tests.support import people


@pytest.fixture(scope="session")
def frame():
    """People, with a date, a boolean, a constant, a number with gaps, and a factor of 30 levels."""
    frame = people(900)
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.id, unit="D")
    frame["old"] = frame.z > 2
    frame["one"] = 1.0
    frame["gappy"] = frame.z.mask(frame.id % 9 == 0).mask(frame.id % 9 == 1, np.inf)
    frame["town"] = ("t" + (frame.id % 30).astype(str)).mask(frame.id % 7 == 0)
    return frame


@pytest.fixture(scope="session")
def fit(frame):
    return sfx.fit("y ~ d * (x + g) + z", frame, var="d", draws=60)


@pytest.fixture(scope="session")
def split(frame):
    """A fit with the three populations g=a, g=b and g=c."""
    return sfx.fit("y ~ d * (x + g) + z", frame, var="d", by="g", draws=60)


@pytest.fixture(scope="session")
def hostile():
    """Every analysis, with awkward text wherever a user can put any."""
    frame = people(500)
    frame[HOSTILE_COLUMN] = frame.x
    frame["kind"] = [HOSTILE_LEVELS[row % len(HOSTILE_LEVELS)] for row in frame.id]
    labels = {HOSTILE: "id % 2 = 0", "constructor": "id % 2 = 1"}
    fit = sfx.fit("y ~ d * x", frame, var="d", subgroup=labels, draws=30)
    return {
        "spe": fit.spe(),
        "contrast": fit.contrast(*labels),
        "ca": fit.ca(variables=[HOSTILE_COLUMN, "kind"]),
        "dist": fit.ca(variables=[HOSTILE_COLUMN], interest="dist"),
        "subpop": fit.subpop(variables=[HOSTILE_COLUMN, "kind"]),
    }


@pytest.fixture(scope="session")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        if os.environ.get("CI") == "true":
            pytest.fail("chromium is not on PATH")
        pytest.skip("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=path, args=quiet)
        yield browser
        browser.close()
