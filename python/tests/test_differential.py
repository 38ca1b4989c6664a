"""Random joins through the real binary, against DuckDB.

A seed picks the key columns, their types on each side, the files' formats, the kind of join and the flags.
LJCOORD_SEEDS=2000 tries more seeds than the default, and the test's name has the seed that failed.
"""

import os
import random
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow.feather
import pyarrow.parquet
import pytest
from ljcoord._engine import PROGRAM

SEEDS = int(os.environ.get("LJCOORD_SEEDS", "150"))
TYPED = ("parquet", "pyarrow.parquet", "arrow")
ALL = (*TYPED, "csv", "jsonl")


@dataclass(frozen=True)
class Family:
    """Types whose values can meet. The first holds all `values`, and DuckDB compares them as that."""

    types: tuple[str, ...]
    values: tuple[str, ...]
    formats: tuple[str, ...] = ALL
    key_type_in_json: str = "auto"
    """JSON has these values as strings, which meet other types only under this `--key-type`."""


def family(types: str, values: str, **more) -> Family:
    return Family(tuple(types.split("|")), tuple(values.split("|")), **more)


FLOATS = family("DOUBLE|FLOAT", "0|-0.0|1|0.5|-2.25|1e-7|0.1|1e300|5e-324|inf|-inf|nan")
STRUCTS = family(
    "STRUCT(n BIGINT, w VARCHAR)|STRUCT(w VARCHAR, n SMALLINT)",
    "{n: 1, w: a}|{n: 1, w: b}|{n: 2, w: a}|{n: 70000, w: a}|{n: 1, w: NULL}|{n: NULL, w: NULL}",
    formats=TYPED,
)
FAMILIES = (
    family(
        "DECIMAL(38,2)|TINYINT|UTINYINT|INTEGER|BIGINT|UBIGINT",
        "0|1|-1|127|255|9007199254740992|9007199254740993|-9223372036854775808|18446744073709551615",
    ),
    family("DECIMAL(30,6)|DECIMAL(9,2)|DECIMAL(18,4)|INTEGER", "0|1|0.1|19.99|-19.99|0.000001|100000|1.0001"),
    family("DOUBLE|FLOAT|BIGINT|SMALLINT", "0|1|-3|0.5|4096|16777217|1099511627777"),
    FLOATS,
    family("VARCHAR", 'a|A|ab|é|a,b|say "so"|two\nlines|more than twelve bytes|more than twelve bytez'),
    family(
        "TIMESTAMP|DATE|TIMESTAMP_MS|TIMESTAMP_NS",
        "1970-01-01|2024-02-29|2024-02-29 00:00:00.001|1969-12-31 23:59:59.999999|9999-12-31"
        "|infinity|-infinity",
        key_type_in_json="time",
    ),
    family(
        "TIMESTAMPTZ",
        "2024-01-01 00:00:00Z|2024-01-01 01:00:00+01|2024-01-01 01:00:00Z|infinity",
        key_type_in_json="time",
    ),
    family("TIME", "00:00:00|09:30:00|09:30:00.5|23:59:59.999999", formats=(*TYPED, "csv")),
    family("BOOLEAN", "true|false"),
    family("UUID", "|".join(f"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1{last}" for last in "01f")),
    family("BLOB", r"a|ab|\x00|\x00\x00|\xFF", formats=TYPED),
    STRUCTS,
)


@pytest.fixture(scope="module")
def database():
    with duckdb.connect(config={"threads": 1}) as connection:
        yield connection


def make_table(database, side: str, keys: list[Family], draw: random.Random) -> None:
    """A table with the rows' numbers and the keys `k0`, `k1` and so on, of which some are NULL."""
    rows = draw.choice([1, 4, 12, 30])
    cells = [f"range AS {side}_id"]
    parameters = []
    for at, key in enumerate(keys):
        own, common = draw.choice(key.types), key.types[0]
        fitting = f"TRY_CAST(TRY_CAST(v::{common} AS {own}) AS {common}) = v::{common}"
        pool = database.execute(f"SELECT v FROM unnest(?) AS t(v) WHERE {fitting}", [key.values]).fetchall()
        parameters.append([draw.choice([*pool, (None,)])[0] for _ in range(rows)])
        cells.append(f"(?::VARCHAR[])[range + 1]::{common}::{own} AS k{at}")
    database.execute(
        f"CREATE OR REPLACE TABLE {side} AS SELECT {', '.join(cells)} FROM range({rows})", parameters
    )


def write_table(database, side: str, form: str, folder: Path) -> Path:
    path = folder / f"{side}.{form}"
    if form == "arrow":
        pyarrow.feather.write_feather(database.table(side).to_arrow_table(), path, chunksize=7)
    elif form == "pyarrow.parquet":
        pyarrow.parquet.write_table(database.table(side).to_arrow_table(), path, row_group_size=7)
    else:
        database.execute(f"COPY {side} TO '{path}' (FORMAT {'json' if form == 'jsonl' else form})")
    return path


def condition(at: int, key: Family, flags: list[str]) -> str:
    """DuckDB lets NaN meet NaN, and NULL meet NULL within a struct, so the default has to be spelled out."""
    r, s = (f"{side}.k{at}::{key.types[0]}" for side in "rs")
    terms = [f"{r} IS NOT DISTINCT FROM {s}" if "--nulls-equal" in flags else f"{r} = {s}"]
    if key is FLOATS and "--nans-equal" not in flags:
        terms.append(f"isnan({r}) IS NOT TRUE")
    if key is STRUCTS and "--nulls-equal" not in flags:
        terms.append(f"r.k{at}.n IS NOT NULL AND r.k{at}.w IS NOT NULL")
    return " AND ".join(terms)


def rows_of(database, columns: list[str], source: str) -> Counter:
    """As text, since Python has no infinite dates and no NaN that equals itself."""
    texts = ", ".join(f"({column})::VARCHAR" for column in columns)
    rows = database.sql(f"SELECT {texts} FROM {source}").fetchall()
    return Counter(tuple("0.0" if cell == "-0.0" else cell for cell in row) for row in rows)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_join_has_the_rows_that_duckdb_finds(seed, database, tmp_path):
    draw = random.Random(seed)
    keys = draw.choices(FAMILIES, k=draw.choice([1, 1, 2]))
    forms = draw.choices([form for form in ALL if all(form in key.formats for key in keys)], k=2)
    how = draw.choice(["inner", "left", "right", "full", "semi", "anti"])
    flags = [flag for flag in ("--nulls-equal", "--nans-equal", "--coalesce") if draw.random() < 0.4]
    if "jsonl" in forms:
        flags += ["--key-type", ",".join(key.key_type_in_json for key in keys)]
    if draw.random() < 0.2:
        flags += ["--order", "r"]
    for side, form in zip("rs", forms, strict=True):
        make_table(database, side, keys, draw)
        flags += [f"--{side}", str(write_table(database, side, form, tmp_path))]

    output = tmp_path / "joined.parquet"
    machine = ["--numa-nodes", draw.choice("112"), "--threads", "2"]
    names = ",".join(f"k{at}" for at in range(len(keys)))
    job = ["run", draw.choice(["auto", "auto", "blsj", "phj"]), "--on", names, "--how", how, *flags]
    command = [PROGRAM, *machine, *job, "--output", str(output)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, (command, done.stderr)

    found = expected = ["r_id"] if how in ("semi", "anti") else ["r_id", "s_id"]
    for at, key in enumerate(keys):
        is_merged = "--coalesce" in flags and how in ("right", "full")
        sides = [f"{side}.k{at}::{key.types[0]}" for side in ("rs" if is_merged else "r")]
        expected = [*expected, f"coalesce({', '.join(sides)})"]
        found = [*found, f"k{at}::{key.types[0]}"]
    on = " AND ".join(condition(at, key, flags) for at, key in enumerate(keys))
    joined = rows_of(database, expected, f"r {how} JOIN s ON {on}")
    assert rows_of(database, found, f"'{output}'") == joined, command
