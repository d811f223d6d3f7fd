"""Reports and charts as files: their formats, and a limit on addresses."""

import pickle
import subprocess
import sys

import pytest

import sfx_duck as sfx


@pytest.mark.parametrize("name", ["r.docx", "r.PDF", "r.html.md"])
def test_a_report_is_not_written_under_another_formats_name(results, tmp_path, name):
    with pytest.raises(sfx.OptionError, match=r"web page.*\.html"):
        results["spe"].report(tmp_path / name)
    assert not list(tmp_path.iterdir())


_UNDER_LIMIT = """
import pickle, resource, sys, sfx_duck as sfx
result = pickle.load(sys.stdin.buffer)
resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))
chart = result.chart()
for save in (lambda: result.report("r.html"), lambda: chart.save("c.png"), chart.to_html):
    try:
        save()
    except sfx.SfxError as error:
        assert "ulimit -v" in str(error)
chart.save("c.json")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_the_program_outlives_a_limit_on_addresses(results, tmp_path):
    command = [sys.executable, "-c", _UNDER_LIMIT]
    subprocess.run(command, input=pickle.dumps(results["spe"]), cwd=tmp_path, check=True)
    assert (tmp_path / "c.json").exists()
