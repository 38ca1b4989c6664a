"""Every kind of join, on every form of input, against Polars and DuckDB."""

import duckdb
import ljcoord
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

KINDS = ["inner", "left", "right", "full", "semi", "anti"]
# `auto` streams in this process. The others join in the workers, and `blsj` keeps the keys' order.
ALGORITHMS = ["auto", "blsj", "phj"]


def table(rows, distinct, seed):
    random = np.random.default_rng(seed)
    ids = random.integers(-distinct // 2, distinct // 2, rows)
    return pa.table(
        {
            "id": pa.array(ids, mask=random.random(rows) < 0.1),
            "name": pa.array(
                [f"a name of some length {id}" for id in ids], pa.string(), mask=random.random(rows) < 0.1
            ),
            f"row{seed}": np.arange(rows),
        }
    )


R = table(700, 400, 1)
S = table(500, 600, 2)


def chunked(table):
    cuts = [0, 0, 1, 64, 65, 333, 333, len(table)]
    return pa.concat_tables(
        table.slice(start, end - start) for start, end in zip(cuts, cuts[1:], strict=False)
    )


def encoded(table):
    """Each batch has dictionaries of its own."""
    batches = chunked(table).to_batches()
    columns = ([column.dictionary_encode() for column in batch.columns] for batch in batches)
    return pa.Table.from_batches([pa.record_batch(own, names=table.column_names) for own in columns])


FORMS = {
    "sliced": lambda table: table.slice(13, len(table) - 40),
    "chunked": chunked,
    "dictionaries": encoded,
    "polars": lambda table: pl.DataFrame(chunked(table))[7:],
    "categorical": lambda table: pl.DataFrame(table).with_columns(pl.col("name").cast(pl.Categorical)),
    "pandas": lambda table: table.to_pandas().convert_dtypes().iloc[::-2],
    "duckdb": lambda table: duckdb.connect().from_arrow(table),
}


def plain(source):
    """The same values in a Polars frame without categories."""
    if hasattr(source, "iloc"):
        source = pa.Table.from_pandas(source, preserve_index=False)
    source = pa.table(source)
    types = (
        field.type.value_type if pa.types.is_dictionary(field.type) else field.type for field in source.schema
    )
    columns = zip(source.column_names, source.columns, types, strict=True)
    return pl.DataFrame(
        {
            name: pl.Series(column.to_pylist(), dtype=pl.Series(pa.array([], own)).dtype)
            for name, column, own in columns
        }
    )


def check(rows, r, s, on, how, coalesce=False, nulls_equal=False):
    expected = plain(r).join(
        plain(s), on=on, how=how, suffix="_s", coalesce=coalesce, nulls_equal=nulls_equal
    )
    pa.table(rows).validate(full=True)
    assert_frame_equal(plain(rows), expected, check_row_order=False, check_column_order=not coalesce)
    assert rows.report.output_rows == len(rows) == len(expected)


@pytest.mark.parametrize("how", KINDS)
@pytest.mark.parametrize("form", FORMS)
def test_each_kind_on_each_form_of_input(engine, form, how):
    for algorithm, on in [("auto", "id"), ("auto", "name"), ("blsj", "id"), ("phj", ["name", "id"])]:
        r, s = FORMS[form](R), FORMS[form](S)
        check(engine.join(r, s, on=on, how=how, algorithm=algorithm), r, s, on, how)


@pytest.mark.parametrize("how", KINDS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_empty_inputs_give_the_columns_all_the_same(engine, algorithm, how):
    no_batch = pa.Table.from_batches([], encoded(S).schema)
    for r, s in [(R.slice(0, 0), S), (encoded(R), no_batch), (pl.DataFrame(R).clear(), no_batch)]:
        check(engine.join(r, s, on="name", how=how, algorithm=algorithm), r, s, "name", how)


def test_an_empty_polars_frame_without_types_matches_nothing(engine):
    rows = pa.table(engine.join(R, pl.DataFrame({"id": [], "more": []}), on="id", how="left"))
    assert rows["more"].null_count == len(rows) == len(R)


@pytest.mark.parametrize("how", KINDS)
@pytest.mark.parametrize("algorithm", ["auto", "lphj"])
def test_tables_of_many_parts_against_duckdb(engine, algorithm, how):
    random = np.random.default_rng(3)
    r = pa.table({"k": random.integers(0, 90_000, 150_000), "a": np.arange(150_000)})
    s = pa.table({"k": random.permutation(100_000)[:70_000].astype(np.int32), "b": random.random(70_000)})
    s = pa.Table.from_batches(s.to_batches(max_chunksize=9_000))
    rows = pl.DataFrame(engine.join(r, s, on="k", how=how, algorithm=algorithm))
    cells = "r.*" if how in ("semi", "anti") else "r.*, s.k as k_s, b"
    expected = duckdb.sql(f"select {cells} from r {how} join s on r.k = s.k").pl()
    assert_frame_equal(rows, expected, check_row_order=False)


def test_every_algorithm_gives_the_same_rows(engine, algorithms):
    for algorithm in algorithms:
        check(engine.join(R, S, on="id", how="full", algorithm=algorithm), R, S, "id", "full")


@pytest.mark.parametrize("how", ["inner", "full"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_far_more_pairs_than_rows(engine, algorithm, how):
    r = pa.table({"k": np.arange(1500) % 3, "a": np.arange(1500)})
    s = pa.table({"k": np.arange(1800) % 3 + 1, "b": np.arange(1800)})
    rows = pl.DataFrame(engine.join(r, s, on="k", how=how, algorithm=algorithm))
    expected = pl.DataFrame(r).join(pl.DataFrame(s), on="k", how=how, suffix="_s", coalesce=False)
    assert_frame_equal(rows, expected, check_row_order=False)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_keys_can_be_coalesced_and_nulls_can_match(engine, algorithm):
    for form in ["polars", "dictionaries"]:
        r, s = FORMS[form](R), FORMS[form](S)
        rows = engine.join(r, s, on="name", how="full", coalesce=True, nulls_equal=True, algorithm=algorithm)
        check(rows, r, s, "name", "full", coalesce=True, nulls_equal=True)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_rows_can_come_in_the_order_of_r(engine, algorithm):
    rows = engine.join(chunked(R), S, on="id", how="left", order="r", algorithm=algorithm)
    check(rows, R, S, "id", "left")
    assert pl.DataFrame(rows)["row1"].is_sorted()


def test_a_sort_join_gives_key_order(engine):
    assert pl.DataFrame(engine.join(R, S, on="id", algorithm="mway"))["id"].is_sorted()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_files_and_frames_mix_on_the_way_in_and_out(engine, algorithm, tmp_path):
    pq.write_table(R, tmp_path / "r.parquet", row_group_size=100)
    pq.write_table(S, tmp_path / "s.parquet")
    for r, s in [
        (tmp_path / "r.parquet", S),
        (R, str(tmp_path / "s.parquet")),
        (tmp_path / "r.parquet", tmp_path / "s.parquet"),
    ]:
        check(engine.join(r, s, on="id", how="full", algorithm=algorithm), R, S, "id", "full")
    r, s = FORMS["polars"](R), encoded(S)
    expected = plain(r).join(plain(s), on="id", how="full", suffix="_s", coalesce=False)
    assert engine.run(algorithm, r=r, s=s, on="id", how="full").output_rows == len(expected)
    for name, read in [
        ("out.parquet", pl.read_parquet),
        ("out.arrow", pl.read_ipc),
        ("out.csv", pl.read_csv),
    ]:
        engine.run(algorithm, r=r, s=s, on="id", how="full", output=tmp_path / name)
        assert_frame_equal(read(tmp_path / name), expected, check_row_order=False)


def test_two_relations_of_one_duckdb_connection_and_a_stream_joined_with_itself(engine):
    db = duckdb.connect()
    r, s = (db.sql(f"select range * {step} as k from range(5000)") for step in (2, 3))
    assert len(engine.join(r, s, on="k")) == 1667
    stream = R.to_reader(100)
    check(engine.join(stream, stream, on="row1"), R, R, "row1", "inner")


def test_a_result_can_be_joined_again():
    first = ljcoord.join(R, S, on="id", select=["row1", "row2"])
    check(ljcoord.join(first, R, on="row1"), first, R, "row1", "inner")


def test_string_keys_of_two_long_tables(engine):
    def keys(seed):
        ids = pl.Series(np.random.default_rng(seed).integers(0, 400_000, 170_000))
        return pl.DataFrame({"k": ("key " + ids.cast(pl.String)).set(ids < 999, None)})

    r, s = keys(1), keys(2)
    rows = pl.DataFrame(engine.join(r, s, on="k", how="full", algorithm="phj"))
    assert_frame_equal(rows, r.join(s, on="k", how="full", suffix="_s"), check_row_order=False)
