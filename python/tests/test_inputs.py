"""What may be passed as a table, and which of its columns can stand in a join's way."""

import signal
import threading
import time
import warnings

import duckdb
import ljcoord
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

KEYS = pa.table({"k": [2, 3, 4]})
ODD_NAMES = ["*", "^.*$", "", "a.b", ".a", 'a "b"', "a,b", "__index_level_0__"]


def cells(rows):
    return rows.to_arrow().to_pydict()


class OnlyArray:
    def __init__(self, inner):
        self.__arrow_c_array__ = inner.__arrow_c_array__


class OnlyStream:
    def __init__(self, inner):
        self.__arrow_c_stream__ = inner.__arrow_c_stream__


class PolarsChild(pl.DataFrame):
    pass


class PandasChild(pd.DataFrame):
    pass


TABLES = {
    "pyarrow": lambda table: table,
    "pandas": lambda table: PandasChild(table.to_pydict()),
    "polars": lambda table: PolarsChild(OnlyStream(table)),
    "lazy": lambda table: pl.DataFrame(OnlyStream(table)).lazy(),
    "dataset": ds.dataset,
    "scanner": lambda table: ds.dataset(table).scanner(),
    "array": lambda table: OnlyArray(table.to_batches()[0]),
    "structs": lambda table: table.to_struct_array(),
}


@pytest.mark.parametrize("name", ODD_NAMES)
@pytest.mark.parametrize("form", TABLES)
def test_each_form_of_table_with_any_column_name(engine, form, name):
    table = pa.table({"other": [7, 8, 9], name: [None] * 3, "k": [1, 2, 3], "v": ["a", "b", "c"]})
    expected = table.slice(1).to_pydict()
    assert cells(engine.join(TABLES[form](table), KEYS, on="k", how="semi", order="r")) == expected
    table = table.set_column(1, name, pa.array([4, 5, 6]))
    rows = engine.join(TABLES[form](table), KEYS, r_key=3, s_key=1, select=["v", name], order="r")
    assert cells(rows) == {"v": ["b", "c"], name: [5, 6]}


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([3, 1, 2], name="k"),
        pd.Series([3, 1, 2], index=["x", 1, None]),
        pl.Series("k", [3, 1, 2]),
        pl.Series([3, 1, 2]),
        pa.array([3, 1, 2]),
        pa.chunked_array([[3], [1, 2]]),
    ],
)
def test_a_column_is_a_table(engine, column):
    assert cells(engine.join(column, KEYS, on="k", order="r")) == {"k": [3, 2], "k_s": [3, 2]}


def test_a_series_brings_its_named_index(engine):
    prices = pd.Series([0.5, 1.5], pd.Index([4, 9], name="k"))
    assert cells(engine.join(KEYS, prices, on="k", coalesce=True)) == {"k": [4], "values": [0.5]}


def test_a_dataset_brings_its_partitions_and_its_filter(engine, tmp_path):
    pq.write_to_dataset(pa.table({"k": [2, 3, 4], "day": ["a", "b", "b"]}), tmp_path, ["day"])
    dataset = ds.dataset(tmp_path, partitioning="hive").filter(ds.field("k") < 4)
    assert cells(engine.join(KEYS, dataset, on="k", select="day", order="r")) == {"day": ["a", "b"]}


@pytest.mark.parametrize(
    "wrap", [lambda rows: rows, lambda rows: pa.chunked_array([rows[:2], rows[2:]]), pl.Series]
)
def test_a_null_row_of_a_stream_is_null_in_every_column(engine, wrap):
    fields = [pa.field("k", pa.int64(), nullable=False), pa.field("v", pa.string())]
    columns = [pa.array([9, 2, 3, 4]), pa.array(["w", "x", "hidden", "z"])]
    rows = pa.StructArray.from_arrays(columns, fields=fields, mask=pa.array([False, False, True, False]))
    joined = engine.join(wrap(rows[1:]), KEYS, on="k", how="left", order="r")
    assert cells(joined) == {"k": [2, None, 4], "v": ["x", None, "z"], "k_s": [2, None, 4]}


def test_a_stream_that_was_read_already_is_refused(engine):
    capsule = KEYS.__arrow_c_stream__()
    source = OnlyStream(KEYS)
    source.__arrow_c_stream__ = lambda requested_schema=None: capsule
    assert len(engine.join(source, KEYS, on="k")) == 3
    with pytest.raises(ljcoord.InputError, match="cannot read R.*read already"):
        engine.join(source, KEYS, on="k")


def test_polars_nulls_cross_from_behind_any_wrapper(engine):
    frame = pl.DataFrame({"k": [1, 2], "none": [None, None], "inner": [{"a": [None]}, {"a": [None, None]}]})
    assert engine.join(OnlyStream(frame), KEYS, on="k", how="semi").to_polars().equals(frame[1:])


def with_pandas(bad):
    return PandasChild({"bad": bad, "k": [1, 2], "v": [5, 6]})


def with_objects():
    return PolarsChild({"bad": pl.Series([(1,), (2,)], dtype=pl.Object), "k": [1, 2], "v": [5, 6]})


def with_binary_metadata():
    fields = [pa.field("bad", pa.int64(), metadata={b"x": b"\xff"}), ("k", pa.int64()), ("v", pa.int64())]
    return pa.table([[0, 0], [1, 2], [5, 6]], schema=pa.schema(fields, {b"x": b"\xff"}))


IN_MEMORY = {
    "mixed": lambda: with_pandas([1, "a"]),
    "complex": lambda: with_pandas([1j, 2j]),
    "huge": lambda: with_pandas([2**70, 1]),
    "sparse": lambda: with_pandas(pd.arrays.SparseArray([0, 1])),
    "objects": with_objects,
    "lazy objects": lambda: with_objects().lazy(),
    "metadata": with_binary_metadata,
    "stream": lambda: with_binary_metadata().to_reader(),
}
COMPUTED = {
    "lazy": lambda: pl.LazyFrame({"bad": ["x", "y"], "k": [1, 2], "v": [5, 6]}).cast({"bad": pl.Int8}),
    "duckdb": lambda: duckdb.sql("select ('x' || i)::int bad, i k, i + 4 v from range(1, 3) t(i)"),
}


@pytest.mark.parametrize("name", IN_MEMORY | COMPUTED)
def test_a_column_that_is_not_needed_never_blocks(engine, name, tmp_path):
    make = (IN_MEMORY | COMPUTED)[name]
    assert cells(engine.join(make(), KEYS, on="k", select=["k", "v"])) == {"k": [2], "v": [6]}
    assert cells(engine.join(make(), KEYS, r_key=2, s_key=1, select="r.V")) == {"v": [6]}
    assert cells(engine.join(KEYS, make(), on="k", how="semi")) == {"k": [2]}
    assert cells(engine.join(make(), KEYS, on="k", pairs=True)) == {"r_row": [1], "s_row": [0]}
    assert cells(engine.join(pa.table({"k": [2], "bad": [0]}), make(), on="k", select="r.bad,k_s")) == {
        "bad": [0],
        "k_s": [2],
    }
    assert engine.run(r=make(), on="k").matches == 2
    engine.run(r=make(), s=KEYS, on="k", select="v", output=tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "v\n6\n"
    with pytest.raises(ljcoord.InputError, match="cannot read R"):
        engine.join(make(), KEYS, on="k")


@pytest.mark.parametrize("name", IN_MEMORY)
def test_a_column_that_cannot_be_read_keeps_its_position_and_is_named_when_needed(engine, name):
    make = IN_MEMORY[name]
    assert cells(engine.join(make(), KEYS, on="k", select=[3])) == {"v": [6]}
    with pytest.raises(ljcoord.InputError, match="cannot read S: column 'bad' .*leave it out with `select`"):
        engine.join(KEYS, make(), on="k")
    with pytest.raises(ljcoord.InputError, match="cannot read R: column 'bad'"):
        engine.join(make(), make(), on="bad", select="v")


def test_a_dataset_is_scanned_only_for_the_needed_columns(engine, tmp_path):
    pq.write_table(pa.table({"k": [2], "v": [5], "bad": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"k": [3], "v": [6], "bad": ["x"]}), tmp_path / "b.parquet")
    assert cells(engine.join(ds.dataset(tmp_path), KEYS, on="k", select="v", order="r")) == {"v": [5, 6]}


def test_a_series_of_objects_is_refused(engine):
    with pytest.raises(ljcoord.InputError, match="Object"):
        engine.join(with_objects()["bad"], with_objects()["bad"])


def test_repeated_labels_and_a_mixed_index_of_pandas_do_not_block(engine):
    frame = pd.DataFrame([[2, 0, 0, 6]], columns=["k", "x", "x", "v"], index=pd.Index([1j], object))
    assert cells(engine.join(frame, KEYS, on="k", select="v")) == {"v": [6]}
    with pytest.raises(ljcoord.InputError, match="column 'x' shares its name"):
        engine.join(frame, KEYS, on="k")


def test_a_subclass_with_an_export_of_its_own_is_asked_for_that(engine):
    class Filtered(pd.DataFrame):
        def __arrow_c_stream__(self, requested_schema=None):
            return pa.table({"k": [3]}).__arrow_c_stream__()

    assert cells(engine.join(Filtered({"x": [0, 0], "k": [2, 3]}), KEYS, on="k", select="k")) == {"k": [3]}


def slow_reader():
    def batches():
        while True:
            time.sleep(0.01)
            yield from KEYS.to_batches()

    return pa.RecordBatchReader.from_batches(KEYS.schema, batches())


def endless_query():
    """DuckDB would wait for a task that another of its threads has begun, so it gets only the caller's."""
    connection = duckdb.connect(config={"threads": 1})
    return connection.sql("select sum(hash(i) % 7)::bigint k from range(1e13::int8) t(i)")


@pytest.mark.parametrize("make", [slow_reader, endless_query])
def test_ctrl_c_interrupts_an_input_that_is_making_rows(engine, make):
    source = make()
    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.5, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
        engine.join(source, KEYS, on="k")
    assert len(engine.join(KEYS, KEYS, on="k")) == 3


def test_an_integer_is_a_label_wherever_labels_are_integers(engine):
    frame = pd.DataFrame([[7, 2], [8, 3]])
    assert cells(engine.join(frame, KEYS, left_on=1, right_on="k", select=["0"], order="r")) == {"0": [7, 8]}
    for number in (2, -1, np.int64(2)):
        with pytest.raises(ljcoord.UsageError, match=f"R has no column with the label {number}"):
            engine.join(frame, frame, on=number)


@pytest.mark.parametrize(
    ("r", "on", "words"),
    [
        (pd.DataFrame({"price": [1, 2]}, ["a", "b"]), None, "the index of R has no name"),
        (pd.Series([1, 2], pd.RangeIndex(5, 7)), None, "the index of R has no name"),
        (pa.table(pd.DataFrame({"price": [1, 2]}, ["a", "b"])), None, "the index of R has no name"),
        (pl.DataFrame({"id": [1], "1": [2]}), 1, "not as the position of 'id'"),
        (pd.DataFrame({"k": [1.0, np.nan]}), "k", "both tables have NaN keys"),
    ],
)
def test_a_doubtful_key_gets_a_warning(engine, r, on, words):
    with pytest.warns(ljcoord.JoinWarning) as caught:
        engine.join(r, r, on=on)
    assert any(words in str(note.message) for note in caught)


def test_a_key_that_is_named_exactly_gets_no_warning(engine):
    frame = pd.DataFrame({"a": [1, 1], "b": [2, 2], "a,b": [3, 4]}, ["x", "y"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(engine.join(frame, frame, on="a,b")) == 2
        assert len(engine.join(frame, frame, on=["a", "b"])) == 4
        assert len(engine.join(pd.Series([1, 2], name="k"), KEYS)) == 1


WIDE = {pl.Int128: [-(2**127), -1, 2**64, 2**127 - 1], pl.UInt128: [0, 2**64, 2**127, 2**128 - 1]}


@pytest.mark.parametrize("dtype", WIDE)
def test_128_bit_integers_come_back(engine, dtype):
    values = [*WIDE[dtype], None]
    frame = pl.DataFrame({"k": range(5), "wide": pl.Series(values, dtype=dtype), "none": None})
    frame = frame.with_columns(many=pl.concat_list("wide"), inner=pl.struct("wide"))
    rows = engine.join(frame, frame["k"].reverse(), on="k", how="semi", order="r")
    for back in (rows.to_polars(), pl.DataFrame(rows)):
        assert back.schema == frame.schema and back.equals(frame)
    assert rows.to_pandas()["wide"].tolist() == values
    assert rows.to_arrow()["wide"].type == pa.binary(16)
    assert str(values[2]) in repr(rows)
    assert engine.join(frame, KEYS[:0], on="k", how="semi").to_polars().schema == frame.schema


def test_the_largest_integers_of_duckdb_keep_their_sign(engine):
    relation = duckdb.sql(f"select 2 k, {2**128 - 1}::uhugeint large, 5::uhugeint small")
    assert engine.join(relation, KEYS, on="k", how="semi").to_polars().row(0) == (2, 2**128 - 1, 5)


def test_128_bit_keys_compare_by_value(engine):
    signed, unsigned = (pl.Series("k", values, dtype) for dtype, values in WIDE.items())

    def matches(r, s):
        return engine.join(r, s, on="k", how="semi", order="r").to_polars()["k"].to_list()

    assert matches(signed, signed) == WIDE[pl.Int128]
    assert matches(signed, unsigned) == [2**64]
    assert matches(signed, pl.Series("k", [-1, 0])) == [-1]
    assert matches(signed, duckdb.sql(f"select {2**127 - 1}::hugeint k")) == [2**127 - 1]
    largest = duckdb.sql(f"select {2**128 - 1}::uhugeint k")
    assert (matches(unsigned, largest), matches(signed, largest)) == ([2**128 - 1], [])
    both = engine.join(signed[:2], signed[1:], on="k", how="outer", coalesce=True).to_polars()["k"]
    assert both.sort().equals(signed, check_dtypes=True)


def test_a_struct_is_a_composite_key(engine):
    r = pl.DataFrame({"k": [{"a": 1, "b": "x"}, {"a": 1, "b": "y"}, None], "v": [1, 2, 3]})
    s = pl.Series("k", [{"a": 1, "b": "y"}, {"a": 2, "b": "x"}])
    assert cells(engine.join(r, s, on="k", select="v,k")) == {"v": [2], "k": [{"a": 1, "b": "y"}]}
    assert cells(engine.join(s, s[:1], on=["a", "b"], how="anti")) == {"a": [2], "b": ["x"]}


@pytest.mark.parametrize("other", [pd.DataFrame, pl.DataFrame])
def test_the_nans_of_pandas_meet_only_if_asked_to(engine, other):
    r = pd.DataFrame({"v": [np.nan, 6.0, 7.0], "k": [np.nan, 1.0, 2.0]})
    s = other({"k": [np.nan, 1.0]})
    assert cells(engine.join(r, s, on="k", select="v", order="r")) == {"v": [6.0]}
    assert cells(engine.join(r, s, on="k", select="v", order="r", nans_equal=True)) == {"v": [None, 6.0]}


def test_a_label_in_one_table_is_never_a_position_in_the_other(engine):
    with pytest.raises(ljcoord.UsageError, match="position"):
        engine.join(pd.DataFrame([[2, 10]]), pd.DataFrame({"id": [10], "x": [0]}), on=1)
