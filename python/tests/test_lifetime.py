"""The workers' lives: across calls, threads, forks, signals and the interpreter's end."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ljcoord
import numpy as np
import pyarrow as pa
import pytest

TABLE = pa.table({"k": np.arange(30_000)})
ENDLESS = {"size": 100_000, "repeat": 1_000_000}
PRELUDE = """
import ljcoord, numpy as np, os, pyarrow as pa, resource, signal, sys, threading, time
table = pa.table({"k": np.arange(30_000)})
one_key = pa.table({"k": np.zeros(1_000_000, np.int8)})
def pids(): return [node["pid"] for node in ljcoord.run(size=10).nodes]
"""


def pids_of(engine):
    return [node["pid"] for node in engine.run(size=10).nodes]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def python(script):
    """Runs a script in a process group of its own, and returns what it prints."""
    words = [sys.executable, "-W", "ignore", "-c", PRELUDE + script]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120, start_new_session=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_same_workers_serve_all_calls_and_end_with_their_engine():
    with ljcoord.Engine(numa_nodes=2) as engine:
        pids = pids_of(engine)
        rows = engine.join(TABLE, TABLE, algorithm="blsj")
        engine.pairs([1], [1])
        with pytest.raises(ljcoord.UsageError):
            engine.join(TABLE, TABLE, on="missing")
        assert pids_of(engine) == pids
    assert not any(map(is_alive, pids))
    assert pa.table(rows)["k_s"] == TABLE["k"]
    with pytest.raises(ljcoord.UsageError, match="closed"):
        engine.run(size=10)


def test_the_workers_of_an_engine_that_is_collected_end():
    pids = pids_of(ljcoord.Engine())
    wait_until(lambda: not any(map(is_alive, pids)))


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "os._exit(0)",
        "endless = lambda: ljcoord.run(size=9999, repeat=10**6)\n"
        "threading.Thread(target=endless, daemon=True).start(); time.sleep(0.2)",
    ],
)
def test_the_workers_end_with_the_interpreter(ending):
    pids = python(f"print(*pids(), flush=True)\n{ending}").split()
    wait_until(lambda: not any(map(is_alive, pids)))


@pytest.mark.parametrize(
    "call",
    [
        lambda engine: len(engine.join(TABLE, TABLE)),
        lambda engine: len(engine.join(TABLE, TABLE, algorithm="phj")),
        lambda engine: len(engine.pairs(TABLE["k"], TABLE["k"])[0]),
        lambda engine: engine.run(dataset="sparse", size=30_000).matches,
    ],
)
def test_a_dead_worker_raises_and_the_next_call_works(engine, call):
    os.kill(pids_of(engine)[1], signal.SIGKILL)
    with pytest.raises(ljcoord.WorkerError, match="node 1 died"):
        call(engine)
    assert call(engine) == 30_000


def test_a_call_releases_the_gil_and_ends_if_its_worker_dies_or_its_engine_closes():
    with ljcoord.Engine() as engine, ThreadPoolExecutor() as pool:
        pid = pids_of(engine)[0]
        running = pool.submit(engine.run, **ENDLESS)
        time.sleep(0.2)
        os.kill(pid, signal.SIGKILL)
        assert isinstance(running.exception(30), ljcoord.WorkerError)
        pid = pids_of(engine)[0]
        running = pool.submit(engine.run, **ENDLESS)
        # The worker maps the relations once the call has begun.
        wait_until(lambda: "memfd:ljcoord" in Path(f"/proc/{pid}/maps").read_text() and running.running())
        time.sleep(0.2)
        engine.close()
        assert isinstance(running.exception(30), ljcoord.InterruptedError)


@pytest.mark.parametrize(
    "call",
    [
        "ljcoord.run(size=100_000, repeat=10**6)",
        "ljcoord.join(one_key, one_key)",
        "ljcoord.join(one_key, one_key, algorithm='blsj')",
        "ljcoord.join(one_key, one_key, order='r')",
        "ljcoord.pairs(one_key['k'], one_key['k'])",
    ],
)
def test_ctrl_c_interrupts_a_call_that_would_never_end(call):
    script = f"""
threading.Timer(0.7, os.killpg, [0, signal.SIGINT]).start()
try:
    {call}
except KeyboardInterrupt:
    print(len(ljcoord.join(table, table, algorithm="phj")))
"""
    assert python(script) == "30000\n"


def test_ctrl_c_between_calls_leaves_the_workers_alive():
    script = """
before = pids()
try:
    os.killpg(0, signal.SIGINT)
    time.sleep(30)
except KeyboardInterrupt:
    print(pids() == before)
"""
    assert python(script) == "True\n"


@pytest.mark.parametrize("call", ["join(wide, wide, on='k')", "pairs(one_key['k'], one_key['k'])"])
def test_a_result_that_does_not_fit_is_an_error(call):
    script = f"""
wide = pa.table({{"k": np.zeros(20_000, np.int8), "text": ["x" * 500] * 20_000}})
ljcoord.join(table, table, algorithm="blsj")
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29, resource.RLIM_INFINITY))
try:
    ljcoord.{call}
except ljcoord.ResourcesError:
    print(len(ljcoord.join(table, table)))
"""
    assert python(script) == "30000\n"


def test_workers_outlive_the_threads_that_have_started_them():
    def on_a_thread(work):
        with ThreadPoolExecutor() as pool:
            return pool.submit(work).result()

    with on_a_thread(ljcoord.Engine) as engine:
        # A run with other observers starts new workers.
        pids = on_a_thread(lambda: engine.run(size=10, counters=True).nodes[0]["pid"])
        assert engine.run(size=10, counters=True).nodes[0]["pid"] == pids


def test_several_threads_each_get_their_own_answer(engine):
    barrier = threading.Barrier(6)

    def work(thread):
        barrier.wait()
        joins = (ljcoord.join, engine.join)
        sizes = [
            len(joins[thread % 2](TABLE[: thread + 1], TABLE, algorithm=name)) for name in ["auto", "phj"] * 3
        ]
        return set(sizes)

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(6))) == [{thread + 1} for thread in range(6)]


def test_a_forked_child_has_workers_of_its_own_and_leaves_its_parents_alone(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("k\n1\n")
    script = f"""
engine = ljcoord.Engine()
def calls():
    return [len(ljcoord.join(table, table)), len(ljcoord.join({str(tmp_path)!r}, table, algorithm="phj"))]
before = pids(), calls()
busy = threading.Thread(target=lambda: print(engine.run(dataset="sparse", size=9999, repeat=100).matches))
busy.start()
if (child := os.fork()) == 0:
    assert calls() == before[1] and not set(pids()) & set(before[0])
    assert len(engine.pairs([1], [1, 1])[0]) == 2
    sys.exit(0)
status = os.waitpid(child, 0)[1]
busy.join()
print(status, (pids(), calls()) == before)
"""
    assert python(script).split()[-3:] == ["9999", "0", "True"]


def test_the_memory_of_a_result_goes_back_to_the_system_once_it_is_dropped():
    script = """
def resident(): return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
wide = pa.table({"k": np.zeros(600, np.int8), "text": ["x" * 500] * 600})
before = resident()
with ljcoord.Engine() as engine:
    rows = pa.table(engine.join(wide, wide, on="k"))
assert resident() - before > 300e6
del rows
for _ in range(300):
    time.sleep(0.1)
    if resident() - before < 100e6:
        break
print(resident() - before < 100e6)
"""
    assert python(script) == "True\n"
