"""What every engine promises of the rows that it has staged for scanning."""

import gc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sfx_duck as sfx
from sfx_duck.engine.batch import KEY, Batch
from sfx_duck.engine.summaries import CappedList
from tests.engines.comparing import staged_rows, survey
from tests.support import table


def test_a_scan_adds_each_part_over_all_batches(place):
    _, rows = staged_rows(place(pd.DataFrame({"id": range(1000)}), files=3), 1000, batch_rows=30)
    large_array = np.arange(100_000.0)  # so large that Spark must broadcast the task

    def task(batch, factor):
        keys = batch.columns[KEY]
        return large_array[keys * factor].sum(), {"sizes": [batch.size]}

    (total, batches), (doubled_total, _) = rows.scan(task, [1, 2])
    assert (total, doubled_total) == (499_500, 999_000)
    assert sum(batches["sizes"]) == 1000 and max(batches["sizes"]) <= 30
    assert rows.sum(lambda batch: CappedList.of(batch, batch.size, 999)).items is None
    collected = rows.sum(lambda batch: CappedList.of(batch, batch.size, 1000)).items
    assert list(Batch.join(collected).columns[KEY]) == list(range(1000))


def test_our_errors_in_a_task_arrive_as_they_are(place):
    _, rows = staged_rows(place(pd.DataFrame({"id": range(100)})), 100, batch_rows=10)

    def refuse(batch):
        if 57 in batch.columns[KEY]:
            raise sfx.ModelError("Row 57 is odd.")
        return batch.size

    with pytest.raises(sfx.ModelError, match=r"^Row 57 is odd\.$"):
        rows.sum(refuse)


def test_kept_rows_are_computed_once(place):
    engine, rows = staged_rows(place(pd.DataFrame({"id": range(100)})), 100, batch_rows=10)

    def noise(batch):
        return pa.table({"noise": np.random.default_rng().random(batch.size)})

    name = engine.store_mapped_rows(rows, noise, pa.schema([("noise", pa.float64())]))
    first = engine.fetch(f"SELECT * FROM {name} ORDER BY noise")
    second = engine.fetch(f"SELECT * FROM {name} ORDER BY noise")
    assert len(first) == 100 and first == second
    assert engine.stream(f"SELECT * FROM {name}").read_all().sort_by("noise") == first


def test_units_outlive_their_fit(place):
    units = sfx.subpop("y ~ d * x", place(survey(200)), var="d", draws=10).tables["units"]
    most_affected = units.filter(units.sfx_most)
    del units
    gc.collect()
    assert most_affected.count().execute() == 20


def test_progress_is_reported(place, capsys):
    curve = sfx.spe("y ~ d * x", place(survey(200)), var="d", draws=10, progress=True)
    assert "Fitting" in capsys.readouterr().err
    assert table(curve, "runs").rows_used[0] == 200
