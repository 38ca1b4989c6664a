"""The peers, on tables that are already in their memory. Each gives that memory up when its context ends."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path

import chdb
import chdb.session
import datafusion
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import tableauhyperapi as hyper

from .keys import Keys
from .measure import Answer, Contender, on_the_clock

QUERY = "select count(*), sum(r.p * s.p) from r join s using (k)"
CORES = len(os.sched_getaffinity(0))
VERSIONS = (
    f"DuckDB {duckdb.__version__}, Polars {pl.__version__}, DataFusion {datafusion.__version__}, "
    f"ClickHouse {chdb.engine_version}, Hyper {hyper.__version__}"
)
Tables = dict[str, pa.Table]
"""R and S, under the names `r` and `s`."""


def arrow_table(keys: Keys) -> pa.Table:
    return pa.table({"k": keys, "p": np.arange(len(keys), dtype=np.uint64)})


def write_parquet(tables: Tables, folder: Path) -> None:
    for name, rows in tables.items():
        pq.write_table(rows, folder / f"{name}.parquet", use_dictionary=False)


def fastest(*ways: Contender) -> Contender:
    return min(ways, key=lambda way: way()[0])


@contextmanager
def in_duckdb(tables: Tables) -> Iterator[Contender]:
    with duckdb.connect(config={"threads": CORES}) as connection:
        connection.execute("set enable_progress_bar = false")
        for name, rows in tables.items():
            connection.from_arrow(rows).create(name)

        def join() -> Answer:
            matches, checksum = connection.execute(QUERY).fetchall()[0]
            return matches, checksum or 0

        yield on_the_clock(join)


@contextmanager
def in_polars(tables: Tables) -> Iterator[Contender]:
    """Uses whichever of its two engines is faster on these tables."""
    joined = pl.DataFrame(tables["r"]).lazy().join(pl.DataFrame(tables["s"]).lazy(), on="k")
    query = joined.select(pl.len(), (pl.col("p") * pl.col("p_right")).sum())
    yield fastest(
        on_the_clock(lambda: query.collect(engine="streaming").row(0)),
        on_the_clock(lambda: query.collect(engine="in-memory").row(0)),
    )


@contextmanager
def in_datafusion(tables: Tables) -> Iterator[Contender]:
    context = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(CORES))
    for name, rows in tables.items():
        batches = rows.to_batches(max_chunksize=8192)
        context.register_record_batches(name, [batches[core::CORES] for core in range(CORES)][: len(batches)])

    def join() -> Answer:
        matches, checksum = context.sql(QUERY).to_pylist()[0].values()
        return matches, checksum or 0

    yield on_the_clock(join)


@contextmanager
def in_clickhouse(tables: Tables) -> Iterator[Contender]:
    """Its limits on memory are lifted, since they would count the other peers in this process."""
    with tempfile.TemporaryDirectory() as folder, closing(chdb.session.Session()) as session:
        write_parquet(tables, Path(folder))
        session.query(
            f"set max_threads = {CORES}, max_memory_usage = 0, max_bytes_ratio_before_external_join = 0"
        )
        for name in tables:
            rows = f"select * from file('{folder}/{name}.parquet', Parquet)"
            session.query(f"create or replace table {name} (k UInt64, p UInt64) engine = Memory as {rows}")

        def join() -> Answer:
            matches, checksum = session.query(QUERY, "TSV").bytes().split()
            return int(matches), int(checksum)

        yield on_the_clock(join)
        session.query(f"drop table {', '.join(tables)} sync")


@contextmanager
def in_hyper(tables: Tables) -> Iterator[Contender]:
    """It has no unsigned integers, so it gets the same bits as signed ones."""
    signed = {
        name: pa.table({column: rows[column].to_numpy().view(np.int64) for column in rows.column_names})
        for name, rows in tables.items()
    }
    # Its sums fail when they overflow 64 bits, so the halves of the products are summed apart.
    query = QUERY.replace("sum(r.p * s.p)", "sum((r.p * s.p) & 4294967295), sum((r.p * s.p) >> 32)")
    telemetry = hyper.Telemetry.DO_NOT_SEND_USAGE_DATA_TO_TABLEAU
    settings = {"log_config": "", "hard_concurrent_query_thread_limit": str(CORES)}
    with (
        tempfile.TemporaryDirectory() as folder,
        hyper.HyperProcess(telemetry, parameters=settings) as process,
        hyper.Connection(process.endpoint) as connection,
    ):
        write_parquet(signed, Path(folder))
        for name in tables:
            connection.execute_command(
                f"create temporary table {name} (k bigint not null, p bigint not null)"
            )
            connection.execute_command(
                f"insert into {name} select * from external('{folder}/{name}.parquet')"
            )

        def join() -> Answer:
            matches, low, high = (value or 0 for value in connection.execute_list_query(query)[0])
            return matches, low + (high << 32)

        yield on_the_clock(join)


PEERS: dict[str, Callable[[Tables], AbstractContextManager[Contender]]] = {
    "DuckDB": in_duckdb,
    "Polars": in_polars,
    "DataFusion": in_datafusion,
    "ClickHouse": in_clickhouse,
    "Hyper": in_hyper,
}
