"""Rewrite the manual's shown outputs and pictures from real runs.

    python -m tests.manual [--pictures] [PAGE ...]

An output keeps its `...` where they were, as nearly as they can be placed, so read the diff.
With --pictures, a picture `NAME.png` is replaced by the file of that name that the page's examples
saved, or by a screenshot of their `NAME.html`, down to the end of its first chart.
"""

import argparse
import shutil
import tempfile
import textwrap
from contextlib import chdir
from pathlib import Path

from tests.manual import outputs, pages
from tests.manual.running import run_page
from tests.support import ROOT

SCREEN = {"width": 860, "height": 620}


def rewrite_outputs(page):
    content = pages.read(page)
    for example, printed in reversed(list(run_page(page))):
        shown = example.output
        if shown is None:
            continue
        text = outputs.updated(shown.text, printed)
        if text != shown.text:
            print(f"{shown.place} is rewritten")
            start, end = shown.span
            content = content[:start] + textwrap.indent(text, shown.indent) + content[end:]
    (ROOT / page).write_text(content, encoding="utf-8")


def replace_pictures(page):
    for picture in pages.pictures(page):
        saved = Path(picture.name)
        if saved.exists():
            shutil.copyfile(saved, picture)
        elif saved.with_suffix(".html").exists():
            take_screenshot(saved.with_suffix(".html"), picture)


def take_screenshot(report, picture):
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        tab = browser.new_page(viewport=SCREEN)
        tab.goto(report.resolve().as_uri(), wait_until="networkidle")
        chart = tab.locator("svg, canvas").first.bounding_box()
        top = {"x": 0, "y": 0, "width": SCREEN["width"], "height": chart["y"] + chart["height"]}
        tab.screenshot(path=picture, full_page=True, clip=top)
        browser.close()


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("pages", nargs="*", default=pages.page_names())
    parser.add_argument("--pictures", action="store_true")
    arguments = parser.parse_args()
    for page in arguments.pages:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            rewrite_outputs(page)
            if arguments.pictures:
                replace_pictures(page)


if __name__ == "__main__":
    main()
