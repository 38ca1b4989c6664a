"""A result as others read it: its dictionaries and views, its conversions, its preview and its pickle."""

import io
import pickle
import subprocess
import sys

import ljcoord
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

MANY = 140_000
"""Rows enough for three batches."""


def through_a_file(table):
    """Arrow's file format allows only one dictionary for a column."""
    sink = io.BytesIO()
    with pa.ipc.new_file(sink, table.schema) as file:
        file.write_table(table)
    return pa.ipc.open_file(sink.getvalue()).read_all()


def labels(keys, values):
    return pa.DictionaryArray.from_arrays(pa.array(keys, pa.int8()), values)


NESTINGS = {
    "bare": (lambda cells: cells, lambda array: array),
    "list": (
        lambda cells: pa.ListArray.from_arrays(range(len(cells) + 1), cells),
        lambda array: array.values,
    ),
    "struct": (lambda cells: pa.StructArray.from_arrays([cells], ["a"]), lambda array: array.field(0)),
    "deep": (
        lambda cells: pa.FixedSizeListArray.from_arrays(pa.StructArray.from_arrays([cells], ["a"]), 1),
        lambda array: array.values.field(0),
    ),
}
DICTIONARIES = {
    "one batch": [labels([2, 0], ["hi", "unused", "lo"])],
    "the same": [labels([2], ["hi", "unused", "lo"]), labels([0], ["hi", "unused", "lo"])],
    "different": [labels([0], ["hi", "unused"]), labels([0], ["lo", "hi"])],
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("batches", DICTIONARIES)
@pytest.mark.parametrize(("keys", "how"), [([1, 0], "left"), ([-1, -2], "left"), ([-1, -2], "inner")])
def test_every_batch_has_the_whole_dictionary(engine, nesting, batches, keys, how):
    nest, leaf = NESTINGS[nesting]
    s = pa.table({"k": keys, "c": pa.chunked_array(map(nest, DICTIONARIES[batches]))})
    rows = engine.join(pa.table({"k": np.arange(MANY)}), s, on="k", how=how, order="r").to_arrow()
    rows.validate(full=True)
    assert {tuple(leaf(chunk).dictionary.to_pylist()) for chunk in rows["c"].chunks} == {
        ("hi", "unused", "lo")
    }
    expected = s["c"].to_pylist()[::-1] + [None] if keys[0] > 0 else [None] * min(3, len(rows))
    assert through_a_file(rows)["c"][:3].to_pylist() == expected


@pytest.mark.parametrize("how", ["left", "inner"])
def test_the_categories_of_an_empty_frame_survive(engine, how):
    sizes = pd.CategoricalDtype(["s", "m", "l"], ordered=True)
    s = pd.DataFrame({"k": pd.Series([], dtype=int), "size": pd.Series([], dtype=sizes)})
    for source in (s, pa.Table.from_pandas(s)):
        assert engine.join(pa.table({"k": [1]}), source, on="k", how=how).to_pandas()["size"].dtype == sizes


def ipc_bytes(table):
    sink = pa.MockOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as stream:
        stream.write_table(table)
    return sink.size()


@pytest.mark.parametrize(
    "nest", [lambda text: text, pl.concat_list, pl.struct, lambda text: text.cast(pl.Binary)]
)
@pytest.mark.parametrize("rows", ["consecutive", "shuffled", "few"])
def test_views_list_only_the_text_that_their_batch_uses(engine, nest, rows):
    text = pl.when(pl.col("k") % 9 > 0).then(pl.format("{} is a text of " + "some length " * 8, "k"))
    s = pl.DataFrame({"k": np.arange(MANY)}).with_columns(text=nest(text.otherwise(pl.lit("short"))))
    keys = {"consecutive": np.arange(MANY), "shuffled": np.random.default_rng(0).permutation(MANY)}
    r = pl.DataFrame({"k": keys.get(rows, np.arange(MANY) * 1000)})
    ours = engine.join(r, s, on="k", how="left", order="r", coalesce=True)
    expected = r.join(s, on="k", how="left", maintain_order="left")
    assert ours.to_polars().equals(expected)
    ours.to_arrow().validate(full=True)
    assert ipc_bytes(ours.to_arrow()) < 1.5 * ipc_bytes(expected.to_arrow())


def test_a_requested_schema_is_followed_where_it_keeps_the_values(engine):
    table = pa.table(
        {
            "k": [1, 300],
            "text": pa.array(["a", None], pa.string_view()),
            "label": labels([1, 0], ["x", "y"]),
            "list": [["a"], []],
            "narrow": [1, 300],
            "real": [0.1, 0.2],
        }
    )
    rows = engine.join(table, table, on="k", how="semi", order="r")
    followed = {
        "k": pa.int16(),
        "text": pa.dictionary(pa.int8(), pa.large_string()),
        "label": pa.string(),
        "list": pa.large_list(pa.string_view()),
    }
    requested = pa.schema({**followed, "narrow": pa.int8(), "real": pa.float32()})
    given = pa.RecordBatchReader._import_from_c_capsule(
        rows.__arrow_c_stream__(requested.__arrow_c_schema__())
    )
    given = given.read_all()
    assert given.schema == pa.schema({**followed, "narrow": pa.int64(), "real": pa.float64()})
    assert given.to_pydict() == table.to_pydict()
    with pytest.raises(ljcoord.UsageError, match="the requested schema has the columns"):
        rows.__arrow_c_stream__(requested.remove(0).__arrow_c_schema__())


@pytest.fixture
def rows(engine):
    r = pd.DataFrame({"k": [1, 2], "tag": pd.Categorical(["<b>", "a\nb"])})
    s = pl.DataFrame({"k": [2], "small": [7], "large": [2**53 + 1], "text": ["too long for the view itself"]})
    return engine.join(r, s, on="k", how="left", order="r", coalesce=True)


def test_the_conversions_keep_every_value(rows):
    assert rows.to_arrow() == pa.table(rows) and rows.schema == pa.table(rows).schema
    assert rows.to_polars().row(1) == (2, "a\nb", 7, 2**53 + 1, "too long for the view itself")
    frame = rows.to_pandas()
    assert frame["large"].tolist() == [pd.NA, 2**53 + 1]
    assert [str(frame[name].dtype) for name in ("k", "tag", "small")] == ["int64", "category", "float64"]
    assert rows.to_pandas(types_mapper=pd.ArrowDtype)["small"].dtype == "int64[pyarrow]"


def test_polars_alone_is_enough():
    script = """
import sys; sys.modules["pyarrow"] = sys.modules["pandas"] = None
import ljcoord, pickle, polars as pl
frame = pl.DataFrame({"k": [1]})
rows = pickle.loads(pickle.dumps(ljcoord.join(frame.lazy(), frame, on="k", how="semi")))
assert rows.to_polars().equals(frame) and pl.Schema(rows.schema) == frame.schema
print(rows.schema, rows, sep="\\n")
rows.to_arrow()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout == "k: Int64\n<ljcoord.Rows: 1 row of 1 column>\nk\nInt64\n1\n"
    assert ended.stderr.endswith("`to_arrow` needs pyarrow; run `pip install pyarrow`\n")


def test_a_pickle_has_the_rows_and_the_report(engine, rows):
    empty = engine.join(rows, pa.table({"k": [9]}), on="k")
    for own in (rows, empty):
        copy = pickle.loads(pickle.dumps(own))
        assert type(copy) is ljcoord.Rows and copy.report.matches == own.report.matches
        pd.testing.assert_frame_equal(copy.to_pandas(), own.to_pandas())


def test_the_preview_fits_the_terminal_and_escapes_its_cells(engine, rows, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    assert repr(rows).splitlines() == [
        "<ljcoord.Rows: 2 rows of 5 columns>",
        "k      tag                          small  …",
        "Int64  Dictionary(Int8, LargeUtf8)  Int64  …",
        "1      <b>                          NULL   …",
        "2      a\\nb                         7      …",
    ]
    assert "<td>&lt;b&gt;</td><td>NULL</td>" in rows._repr_html_()
    long = engine.join(pa.array(range(1000)), pa.array(range(1000)), order="r")
    assert repr(long).splitlines()[-2:] == ["9       9", "…       …"]
