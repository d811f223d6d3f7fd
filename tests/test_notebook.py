"""A real Jupyter kernel, without ipywidgets, as a plain JupyterLab install has it."""

import nbclient
import nbformat
import pytest

CELLS = [
    # Whether or not it is installed here, importing it now fails.
    "import sys; sys.modules['ipywidgets'] = None",
    """
import numpy as np, pyarrow as pa, sfx_duck as sfx
d, x, noise = np.arange(200) % 2, *np.random.default_rng(0).normal(size=(2, 200))
rows = pa.table({"d": d, "x": x, "y": d * (3 + x) + noise})
fit = sfx.fit("y ~ d * x", rows, var="d", draws=20)
fit.subpop().write("r", "runs.duckdb")
fit.spe()
""",
    "int(sfx.load('runs.duckdb', 'r').tables['units'].count().execute())",
    "fit.spe().chart()",
    "fit.ca(variables={'<b>x': 'x'}).tables['ca_moments']",
    "fit.subpop().tables['units']",
    "fit.spe(us=[0.25, 0.75]).to_pandas().u.tolist()",
]


@pytest.mark.extended
def test_fit_and_load_in_a_kernel(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS)))
    client = nbclient.NotebookClient(notebook, kernel_name="python3", timeout=300)
    client.execute(cwd=str(tmp_path))
    summary, count, chart, means, units, us = (cell.outputs[-1].data for cell in notebook.cells[1:])
    assert "<table" in summary["text/html"] and "on average" in summary["text/html"]
    assert count["text/plain"] == "200"
    assert "Sorted effects" in chart["text/html"]
    assert "<th>p_robust</th>" in means["text/html"] and "<td>&lt;b&gt;x</td>" in means["text/html"]
    assert units["text/html"].count("<tr>") == 50 and "first 50 rows" in units["text/plain"]
    assert us["text/plain"] == "[0.25, 0.75]"
