"""Our conversions give what pyarrow's own do."""

import datetime

import numpy as np
import pyarrow as pa
import pytest

from sfx_duck.arrow_arrays import from_numpy, from_values, to_numpy

TYPES = [bool, np.int8, np.uint8, np.int16, np.int32, np.int64, np.uint64, np.float32, np.float64]


def test_numbers_and_flags_go_both_ways_whatever_their_offset_and_chunks():
    for dtype in TYPES:
        values = (np.arange(60) ** 2 % 7).astype(dtype)[::2]
        array = from_numpy(values)
        assert array.equals(pa.array(values))
        chunks = pa.chunked_array([array[3:12], array[:0], array[9:]])
        with_null = pa.array(values, mask=values == 0)
        for column in (array, array[11:20], array[:0], chunks, chunks[:4], with_null):
            expected = column.to_numpy(zero_copy_only=False)
            np.testing.assert_array_equal(to_numpy(column), expected, strict=True)


def test_python_values_become_the_same_array():
    noon = datetime.datetime(2020, 1, 2, 12, 0, 0, 7)
    in_delhi = noon.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=5.5)))
    cases = [
        (pa.float64(), [1, 2.5, None, np.nan, np.float64(3), -np.inf]),
        (pa.int64(), [2**63 - 1, None, np.int32(-4), np.nan]),
        (pa.bool_(), [True, None, np.False_, *[True] * 9]),
        (pa.string(), ["", None, "Fernández", np.nan, "a\0b"]),
        (pa.timestamp("us"), [noon, None, in_delhi]),
        (pa.list_(pa.float64()), [[1, np.nan], None, [], (0.5,), np.ones(2)]),
        (pa.list_(pa.string()), [["a", None], None, ["bc"]]),
    ]
    for arrow_type, values in cases:
        for own in (values, [], [None]):
            array = from_values(own, arrow_type)
            array.validate(full=True)
            assert array.equals(pa.array(own, arrow_type, from_pandas=True))


def test_a_value_of_another_type_is_not_changed_to_fit():
    with pytest.raises(ValueError, match="int64"):
        from_values([1.5], pa.int64())
    with pytest.raises(TypeError):
        from_values([1], pa.string())
