"""Keywords against the flags of the command, and the errors of each kind."""

import csv
import inspect
import json
import re
import subprocess
import sys
import warnings

import ljcoord
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

TABLE = pa.table({"k": [1, 1], "v": ["a", "b"]})


def command(*words):
    return subprocess.check_output([sys.executable, "-m", "ljcoord", *map(str, words)], text=True)


def flags_of(keywords):
    for name, value in keywords.items():
        for each in value if isinstance(value, list) else [value]:
            yield f"--{name.replace('_', '-')}" + ("" if each is True else f"={each}")


def test_every_flag_of_run_is_a_keyword(engine):
    flags = set(re.findall(r"^ +--([a-z-]+)", command("run", "--help"), re.MULTILINE)) - {"json", "transport"}
    assert len(flags) > 60
    for flag in flags:
        # The keyword after it is refused, unless this one or its value is.
        with pytest.raises(ljcoord.UsageError) as refusal:
            engine.run(**{flag.replace("-", "_"): "1", "no_such": 1})
        assert f"cannot set '{flag.replace('-', '_')}'" not in str(refusal.value)


def test_the_keywords_of_an_engine_are_the_flags_of_the_machine():
    section = re.search(r"^Machine:\n((?: .*\n|\n)*)", command("run", "--help"), re.MULTILINE)[1]
    flags = set(re.findall(r"^ +--([a-z-]+)", section, re.MULTILINE)) - {"transport"}
    assert {name.replace("_", "-") for name in inspect.signature(ljcoord.Engine).parameters} == flags


@pytest.mark.parametrize(
    ("algorithm", "keywords"),
    [
        ("blsj", {"dataset": "lognorm", "size": "3K", "sigma": 0.5, "seed": 7, "repeat": 2, "verify": True}),
        (
            "phj",
            {"dataset": "zipf", "r_size": 900, "s_size": 2000, "theta": 1.5, "fanout": 16, "result": "pairs"},
        ),
        ("lsj", {"size": 2000, "preset": "paper", "no_dedup": True, "shuffle": "naive", "transfer": "pull"}),
        (
            "lphj",
            {"size": 2000, "duplicates": "20%", "dedup": True, "sample": 50, "locality": 0.5, "pack": "off"},
        ),
        ("grmi-inlj", {"size": 2000, "gaps": 2, "miss_ratio": 0.25, "index_placement": "replicate"}),
    ],
)
def test_a_run_reports_what_the_command_does(engine, algorithm, keywords):
    ours = engine.run(algorithm, **keywords)
    theirs = json.loads(
        command("--numa-nodes=2", "--threads=3", "run", algorithm, "--json", *flags_of(keywords))
    )
    # Only a command has a start from which to count its total time.
    assert ours.keys() == theirs.keys() - {"total_seconds"}
    same = "algorithm r_rows s_rows deduplicated matches checksum verified result settings index locality"
    assert {name: ours.get(name) for name in same.split()} == {
        name: theirs.get(name) for name in same.split()
    }
    assert len(ours.seconds_all) == keywords.get("repeat", 1)
    assert ours.emulated == theirs["nodes"][0]["emulated"]


def test_the_keywords_for_text_write_the_file_that_the_command_does(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_bytes(b"title\nid;day;v\n 1;02/01/2024;=\xe9\nNA;03/01/2024;x\n2;04/01/2024\n")
    (tmp_path / "s.csv").write_text("'1'|01/02/2024\n-|01/03/2024\n2\n")
    keywords = {
        **{"r": "r.csv", "s": "s.csv", "r_key": "id,day", "s_key": "1,2", "key_type": ["text", "time"]},
        **{"header": [2, "none"], "delimiter": [";", "|"], "quote": ['"', "'"], "encoding": "windows-1252"},
        **{"null": ["NA", "-"], "date_format": ["day-first", "month-first"], "trim": True, "pad_rows": True},
        **{"nulls_equal": True, "how": "left", "order": "r", "validate": "1:1", "escape_formulas": True},
    }
    assert engine.run(output="ours.csv", **keywords).matches == 2
    command("run", "auto", "--output=theirs.csv", *flags_of(keywords))
    assert (tmp_path / "ours.csv").read_text() == (tmp_path / "theirs.csv").read_text()


def test_the_words_of_pandas_give_its_rows():
    r = pd.DataFrame({"a": [1, 2], "v": ["r1", "r2"]})
    s = pd.DataFrame({"b": [2, 3], "v": ["s2", "s3"]})
    words = {"left_on": "a", "right_on": "b", "how": "outer", "indicator": True, "validate": "one_to_one"}
    ours = ljcoord.join(r, s, suffix="_y", **words).to_pandas().sort_values("a", ignore_index=True)
    theirs = r.merge(s, suffixes=("", "_y"), **words)
    pd.testing.assert_frame_equal(ours.astype({"_merge": str}), theirs.astype({"_merge": str}))
    rows = ljcoord.join(r, s, left_on="a", right_on="b", suffix="2", indicator="from", select="v2,r.*")
    assert rows.to_arrow().to_pylist() == [{"v2": "s2", "a": 2, "v": "r2", "from": "both"}]
    with pytest.raises(ljcoord.InputError, match="repeats"):
        ljcoord.join(TABLE, TABLE, on="k", validate="one_to_many")


def test_the_format_and_the_encoding_of_a_file_are_keywords(engine, tmp_path):
    table = pa.table({"k": range(5000)})
    joined = {"r": table, "how": "semi", "order": "r", "output": tmp_path / "out"}
    for keywords in ({}, {"parquet_encoding": "delta"}):
        engine.run(**joined, output_format="parquet", **keywords)
        assert pq.read_table(tmp_path / "out") == table
        encodings = pq.read_metadata(tmp_path / "out").row_group(0).column(0).encodings
        assert ("DELTA_BINARY_PACKED" in encodings) == bool(keywords)
    engine.run(**joined, output_format="jsonl")
    assert list(map(json.loads, (tmp_path / "out").read_text().splitlines())) == table.to_pylist()


def test_a_key_file_is_found_from_the_present_folder_and_read_anew(engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for size in (100, 200):
        command("gen", "sparse", "--size", size, "--output", "keys")
        assert engine.run("blsj", r="keys").matches == size


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda engine: engine.run("blsk"), ljcoord.UsageError, "did you mean 'blsj'"),
        (lambda engine: engine.run(fanuot=2), ljcoord.UsageError, "did you mean 'fanout'"),
        (lambda engine: engine.run(size=-1), ljcoord.UsageError, "`size` cannot be '-1'"),
        (lambda engine: engine.run(threads=2), ljcoord.UsageError, "setting of the engine"),
        (lambda engine: engine.run(r=TABLE, size=5), ljcoord.UsageError, "exclude each other"),
        (lambda engine: engine.run(r=TABLE, on="k", select="v"), ljcoord.UsageError, "needs `output`"),
        (lambda engine: engine.join(TABLE, TABLE), ljcoord.UsageError, "name the key column of R with `on`"),
        (lambda engine: engine.join(TABLE, [1], on="k"), ljcoord.UsageError, "S is of the type list"),
        (lambda engine: engine.join(TABLE, TABLE, "k", output="x.csv"), ljcoord.UsageError, "use `run`"),
        (lambda engine: engine.join(TABLE, TABLE, "k", "cross"), ljcoord.UsageError, "known: inner, left"),
        (
            lambda engine: engine.join(TABLE, TABLE, "k", right_on="k"),
            ljcoord.UsageError,
            "`on` and `right_on`",
        ),
        (
            lambda engine: engine.join(TABLE, TABLE, "k", indicator="v"),
            ljcoord.UsageError,
            'indicator="NAME"',
        ),
        (lambda engine: engine.run(r=TABLE, r_key=1, left_on=1), ljcoord.UsageError, "`r_key` and `left_on`"),
        (lambda engine: engine.join(TABLE, "no-such.csv", on="k"), ljcoord.InputError, "no-such.csv"),
        (lambda engine: engine.join(TABLE, TABLE, "k", validate="m:1"), ljcoord.InputError, "repeats '?1"),
        (lambda engine: engine.join(TABLE, TABLE, r_key=1, s_key=2), ljcoord.InputError, 'key_type="text"'),
        (lambda engine: engine.run(size="1000G"), ljcoord.ResourcesError, "use fewer rows"),
        (lambda _: ljcoord.Engine(numa_nodes=0), ljcoord.UsageError, "from 1 to 256"),
        (lambda _: ljcoord.read_results("no-such"), ljcoord.InputError, "has no results"),
    ],
)
def test_an_error_has_its_kind_and_the_engine_serves_on(engine, call, kind, words):
    with pytest.raises(kind, match=words):
        call(engine)
    assert len(engine.join(TABLE, TABLE, on="k")) == 4


def test_a_stream_that_fails_halfway_is_an_error_and_no_short_table(engine):
    def batches():
        yield from TABLE.to_batches()
        raise OSError("the disk is gone")

    with pytest.raises(ljcoord.InputError, match="cannot read R.*the disk is gone"):
        engine.join(pa.RecordBatchReader.from_batches(TABLE.schema, batches()), TABLE, on="k")


def test_each_call_warns_of_its_notes_at_the_callers_line():
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ljcoord.join(TABLE, pa.table({"k": [2]}), on="k")
        assert [(note.filename, str(note.message)[:13]) for note in caught] == [(__file__, "no keys match")]


def test_a_sweep_is_read_as_its_csv_with_types(tmp_path):
    sweep = tmp_path / "mine.toml"
    sweep.write_text('[[grid]]\nalgorithm = ["blsj", "phj"]\nsize = "2K"\nsample = 0.5\nrepeats = 2\n')
    command("--numa-nodes=2", "experiment", sweep, "--out", tmp_path / "results")
    runs = pa.table(ljcoord.read_results(tmp_path / "results"))
    with open(tmp_path / "results" / "results.csv") as file:
        rows = list(csv.DictReader(file))
    assert runs.column_names == list(rows[0]) and len(runs) == 4
    types = {"seconds": float, "matches": int, "option_size": int, "option_sample": float, "checksum": str}
    for name, own in types.items():
        assert [(type(cell), cell) for cell in runs[name].to_pylist()] == [
            (own, own(row[name])) for row in rows
        ]
    assert runs["predicted"].to_pylist() == [False] * 4
    assert runs["cycles"].type == pa.int64() and runs["cycles"].null_count == 4
