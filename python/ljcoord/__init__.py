"""In-memory joins for NUMA machines, learned and classical.

    rows = ljcoord.join(flights, planes, on="tailnum", how="left")
    r_rows, s_rows = ljcoord.pairs(r_keys, s_keys)
    with ljcoord.Engine(numa_nodes=2) as engine:
        report = engine.run("blsj", dataset="lognorm", size=32_000_000, repeat=5)
    runs = ljcoord.read_results("results")

Keywords are the flags of `ljcoord run --help`, with underscores for hyphens.
"""

from ._engine import Engine
from ._errors import (
    Error,
    InputError,
    InterruptedError,
    JoinWarning,
    ResourcesError,
    UsageError,
    WorkerError,
)
from ._native import VERSION as __version__
from ._results import Report, Rows, Table, read_results
from ._shared import join, pairs, run

__all__ = [
    "Engine",
    "Error",
    "InputError",
    "InterruptedError",
    "JoinWarning",
    "Report",
    "ResourcesError",
    "Rows",
    "Table",
    "UsageError",
    "WorkerError",
    "__version__",
    "join",
    "pairs",
    "read_results",
    "run",
]
