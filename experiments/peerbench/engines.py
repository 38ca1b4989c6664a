"""The peers, on tables that are already in their memory."""

import os

import datafusion
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa

from .keys import Keys
from .measure import Answer, Contender, on_the_clock

QUERY = "select count(*), sum(r.p * s.p) from r join s using (k)"
CORES = len(os.sched_getaffinity(0))
VERSIONS = f"DuckDB {duckdb.__version__}, Polars {pl.__version__}, DataFusion {datafusion.__version__}"


def arrow_table(keys: Keys) -> pa.Table:
    return pa.table({"k": keys, "p": np.arange(len(keys), dtype=np.uint64)})


def in_duckdb(r: pa.Table, s: pa.Table) -> Contender:
    connection = duckdb.connect(config={"threads": CORES})
    connection.execute("set enable_progress_bar = false")
    for name, rows in (("r", r), ("s", s)):
        connection.from_arrow(rows).create(name)

    def join() -> Answer:
        matches, checksum = connection.execute(QUERY).fetchall()[0]
        return matches, checksum or 0

    return on_the_clock(join)


def in_polars(r: pa.Table, s: pa.Table) -> Contender:
    """Uses whichever of its two engines is faster on these tables."""
    joined = pl.DataFrame(r).lazy().join(pl.DataFrame(s).lazy(), on="k")
    query = joined.select(pl.len(), (pl.col("p") * pl.col("p_right")).sum())
    engines = [
        on_the_clock(lambda: query.collect(engine="streaming").row(0)),
        on_the_clock(lambda: query.collect(engine="in-memory").row(0)),
    ]
    return min(engines, key=lambda engine: engine()[0])


def in_datafusion(r: pa.Table, s: pa.Table) -> Contender:
    context = datafusion.SessionContext(datafusion.SessionConfig().with_target_partitions(CORES))
    for name, rows in (("r", r), ("s", s)):
        batches = rows.to_batches(max_chunksize=8192)
        context.register_record_batches(name, [batches[core::CORES] for core in range(CORES)][: len(batches)])

    def join() -> Answer:
        matches, checksum = context.sql(QUERY).to_pylist()[0].values()
        return matches, checksum or 0

    return on_the_clock(join)
