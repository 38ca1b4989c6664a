"""Key files, and key sets that are hard on a learned model."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]


def read(path: Path) -> Keys:
    """The keys of a plain SOSD file."""
    count = int(np.fromfile(path, "<u8", count=1)[0])
    width = (path.stat().st_size - 8) // count
    return np.fromfile(path, f"<u{width}", offset=8).astype(np.uint64)


def write(path: Path, keys: Keys) -> None:
    with path.open("wb") as file:
        file.write(len(keys).to_bytes(8, "little"))
        keys.astype("<u8").tofile(file)


def widened(keys: Keys, rows: int, rng: np.random.Generator) -> Keys:
    """Draws from the gaps between neighbours, which keeps the keys' lumps and their duplicates."""
    keys = np.sort(keys)
    gaps = np.diff(keys, append=keys[-1:])
    picks = rng.integers(len(keys), size=rows)
    return keys[picks] + (gaps[picks] * rng.random(rows)).astype(np.uint64)


def widened_self_join(path: Path, rows: int) -> tuple[Keys, Keys]:
    """R and S, with the same widened keys in different orders."""
    rng = np.random.default_rng(1)
    keys = widened(read(path), rows, rng)
    return keys, rng.permutation(keys)


def foreign(candidates: Keys, rows: int, matching: float) -> tuple[Keys, Keys]:
    """R is a random half of the distinct `candidates`. S draws the share `matching` from R, the rest not."""
    rng = np.random.default_rng(1)
    r, others = np.array_split(rng.permutation(np.unique(candidates)), 2)
    return r, np.where(rng.random(rows) < matching, rng.choice(r, rows), rng.choice(others, rows))


def self_matches(keys: Keys) -> int:
    return int((np.unique(keys, return_counts=True)[1] ** 2).sum())


def awkward(rows: int, files: list[Path]) -> Iterator[tuple[str, Keys, Keys]]:
    """A name, R and S."""
    rng = np.random.default_rng(1)
    ids = np.arange(rows, dtype=np.uint64)
    a, b = rng.permutation(ids), rng.permutation(ids)
    top = np.uint64(2**64 - 1)
    for path in files:
        yield f"`{path.name}`, widened", *widened_self_join(path, rows)
    ends = np.array([0, 1, 2**63 - 1, 2**63, top - 1, top], dtype=np.uint64)
    yield "ends of the key range", ends[a % 6], ends[b % 6]
    yield "neighbours above 2^63", a * 2 + 2**63, b * 3 + 2**63
    outliers = np.where(ids < 21, top - (ids << 55), ids)
    yield "dense ids, far outliers", outliers[a], outliers[b]
    yield "one key", ids * 0 + 42, ids * 0 + 42
    few = rng.integers(2**64, size=16, dtype=np.uint64)
    yield "16 distinct keys", few[a % 16], few[b % 16]
    yield "disjoint ranges", a, b + 2**40
    periodic = np.where(ids % 100 == 0, ids, ids + 2**50)
    yield "periodic", periodic, periodic[::-1]
    yield "low 32 bits zero", a << np.uint64(32), b << np.uint64(32)
    yield "sorted against reversed", ids, ids[::-1] + rows // 2
    yield "both sorted", ids, ids
