"""The names, the types and the memory of a result's columns."""

import datetime
import decimal
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

TYPED = {
    "boolean": pa.array([True, None, False]),
    "nothing": pa.nulls(3),
    "half": pa.array(np.array([1.5, 2, 3], np.float16)),
    "decimal": pa.array([decimal.Decimal("1.50"), None, decimal.Decimal("-2.25")]),
    "instant": pa.array([0, None, 5], pa.timestamp("s", "Europe/Paris")),
    "date": pa.array([datetime.date(2020, 2, 29), None, datetime.date(1, 1, 1)], pa.date64()),
    "view": pa.array(["short", None, "a string that is too long to be inlined"], pa.string_view()),
    "text": pa.array(["é" * 16, None, "more than the thirty-two bytes of a short string"], pa.large_string()),
    "large": pa.array([b"\0", None, b""], pa.large_binary()),
    "fixed": pa.array([b"ab", None, b"cd"], pa.binary(2)),
    "list": pa.array([[1, None], None, []]),
    "list_view": pa.array([[1, None], None, []], pa.list_view(pa.int8())),
    "vector": pa.array([[1, 2], None, [3, 4]], pa.list_(pa.float32(), 2)),
    "struct": pa.array([{"a": 1, "b": ["x"]}, None, {"a": None, "b": None}]),
    "map": pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8())),
    "ordered": pa.DictionaryArray.from_arrays(
        pa.array([1, None, 0], pa.int8()), ["low", "high"], ordered=True
    ),
    "labels": pa.array([["a"], None, ["b", "a"]], pa.list_(pa.dictionary(pa.int8(), pa.string()))),
    "runs": pa.RunEndEncodedArray.from_arrays(pa.array([2, 3], pa.int32()), ["a", None]),
    "labelled_runs": pa.RunEndEncodedArray.from_arrays([2, 3], pa.array(["a", None]).dictionary_encode()),
    "labelled_map": pa.array(
        [[("a", "x")], None, [("a long key that is not inlined", None)]],
        pa.map_(pa.string_view(), pa.dictionary(pa.int8(), pa.string())),
    ),
    "views": pa.array(
        [["a string that is too long to be inlined"], None, []], pa.list_view(pa.string_view())
    ),
    "union": pa.UnionArray.from_sparse(
        pa.array([0, 1, 1], pa.int8()), [pa.array([1, 2, 3]), pa.array(["a", "b", None]).dictionary_encode()]
    ),
    "uuid": pa.array([bytes(16), None, bytes(range(16))], pa.uuid()),
}


@pytest.mark.parametrize("name", TYPED)
@pytest.mark.parametrize("batch_rows", [1, 3])
def test_a_column_keeps_its_type_and_its_values(engine, name, batch_rows):
    s = pa.table({"k": [0, 1, 2], name: TYPED[name]})
    keys = [2, 9, 0, 1, 2]
    joined = engine.join(pa.table({"k": keys}), s.to_reader(batch_rows), on="k", how="left", order="r")
    rows = pa.table(joined)
    assert pickle.loads(pickle.dumps(joined)).to_arrow().equals(rows)
    assert len(repr(joined).splitlines()) == 8 and "?" not in repr(joined)
    rows.validate(full=True)
    assert rows[name].type == s[name].type
    assert rows[name].to_pylist() == [dict(enumerate(s[name].to_pylist())).get(key) for key in keys]


def test_dictionaries_of_several_batches_become_one_even_beyond_their_keys_range(engine):
    def batch(first):
        words = [f"word {number}" for number in range(first, first + 100)]
        coded = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), words)
        return pa.record_batch({"k": range(first * 2, first * 2 + 100), "word": coded})

    s = pa.Table.from_batches([batch(0), batch(50)])
    rows = pa.table(engine.join(pa.table({"k": [199, 0, 100, 50]}), s, on="k", order="r")).to_pandas()
    assert list(rows["word"]) == ["word 149", "word 0", "word 50", "word 50"]
    assert len(rows["word"].cat.categories) == 150


def test_the_types_of_polars_and_pandas_come_back(engine):
    r = pl.DataFrame(
        {
            "k": [1, 2],
            "size": ["s", "l"],
            "tag": ["a", "b"],
            "none": [None, None],
            "nested": [{"a": [None]}, {"a": []}],
        },
        schema_overrides={"size": pl.Enum(["s", "m", "l"]), "tag": pl.Categorical},
    )
    assert pl.DataFrame(engine.join(r, r[1:], on="k", how="semi")).equals(r[1:])
    assert pl.DataFrame(engine.join(r, r[1:], on="k", how="semi")).schema == r.schema
    frame = pd.DataFrame(
        {"k": [1, 2], "n": pd.array([None, 5], "Int8"), "c": pd.Categorical(["x", "y"])}, index=[7, 3]
    )
    back = pd.DataFrame.from_arrow(engine.join(frame, frame, on="k", how="semi"))
    pd.testing.assert_frame_equal(back, frame.reset_index(drop=True))


def test_a_named_index_of_pandas_is_a_column(engine):
    r = pd.DataFrame({"a": [10, 11, 12]}).rename_axis("k")
    s = pd.DataFrame({"k": [2, 0], "b": ["x", "y"]}).set_index("k")
    rows = engine.join(r, s, on="k", select="a,b", order="r")
    assert pa.table(rows).to_pydict() == {"a": [10, 12], "b": ["y", "x"]}


def test_columns_are_named_and_selected_as_on_the_command_line(engine):
    r = pa.table({"Key": [1], "a, b": [2], "v": [3]})
    s = pa.table({"v": [4], "key": [1]})
    assert engine.join(r, s, on="key").column_names == ["Key", "a, b", "v", "v_s", "key_s"]
    rows = engine.join(r, s, r_key=1, s_key=[2], select=["s.v", "a, b"])
    assert duckdb.from_arrow(rows).fetchall() == [(4, 2)]
    assert pa.table(engine.join(r, s, on="key", pairs=True)).to_pydict() == {"r_row": [0], "s_row": [0]}


@pytest.mark.parametrize("algorithm", ["auto", "phj"])
def test_cells_are_gathered_where_they_lie(engine, algorithm):
    text = pa.array([f"a string that is too long to be inlined {n}" for n in range(100)], pa.string_view())
    r = pa.table({"k": range(100), "number": np.arange(100.0), "text": text})
    s = pa.table({"k": range(0, 100, 2), "text": text[:50]})
    rows = pa.table(engine.join(r, s, on="k", how="left", order="r", algorithm=algorithm))

    def last_buffer(column):
        return column.chunk(0).buffers()[-1].address

    assert last_buffer(rows["number"]) == last_buffer(r["number"])
    assert last_buffer(rows["text_s"]) == last_buffer(s["text"])


def test_a_result_outlasts_changes_to_a_pandas_frame_and_does_not_keep_its_inputs(engine):
    frame = pd.DataFrame({"k": [1, 2], "v": [1.0, 2.0]})
    rows = engine.join(frame, frame, on="k", how="semi")
    frame.iloc[0, 1] = 9.0
    assert pa.table(rows)["v"].to_pylist() == [1.0, 2.0]

    before = pa.total_allocated_bytes()
    r = pa.table({"k": list(range(10_000))})
    rows = engine.join(r, pa.table({"k": [9, 5]}), on="k", algorithm="phj")
    del r
    assert pa.total_allocated_bytes() <= before
    assert sorted(pa.table(rows)["k"].to_pylist()) == [5, 9]
