"""Timings, answers and tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

Answer = tuple[int, int]
"""Matches, and the checksum mod 2^64."""
Contender = Callable[[], tuple[float, Answer]]
"""Runs a join once, and returns its seconds and its answer."""


@dataclass
class Timing:
    seconds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        return f"{self.median:.3f} ({min(self.seconds):.3f}-{max(self.seconds):.3f})"


@dataclass
class Outcome:
    """The times of a whole process that has been run twice in a row.

    A virtual machine may give free memory back to its host within seconds. The first run then has to get it
    again, and the second less often.
    """

    timing: Timing
    again: Timing
    size: int = 0
    """The bytes of any output."""

    def __str__(self) -> str:
        return f"{self.timing}; again {self.again}"


def on_the_clock(join: Callable[[], Answer]) -> Contender:
    def contender() -> tuple[float, Answer]:
        started = time.perf_counter()
        matches, checksum = join()
        return time.perf_counter() - started, (matches, checksum % 2**64)

    return contender


def race(contenders: Mapping[str, Contender], repeats: int, same_join: bool = True) -> dict[str, Timing]:
    """Runs the contenders in turn, so that a slow minute on the machine hits them all."""
    timings = {name: Timing([]) for name in contenders}
    answers: set[tuple[str, Answer]] = set()
    for _ in range(repeats):
        for name, contender in contenders.items():
            seconds, answer = contender()
            timings[name].seconds.append(seconds)
            answers.add((name, answer))
        if same_join and len({answer for _, answer in answers}) > 1:
            raise SystemExit(f"error: the answers differ: {sorted(answers)}")
    return timings


def race_twice(contenders: Mapping[str, Contender], repeats: int) -> dict[str, Outcome]:
    """As `race`, but each contender runs twice in a row."""
    runs = {f"{name} {turn}": contender for name, contender in contenders.items() for turn in (1, 2)}
    timings = race(runs, repeats)
    return {name: Outcome(timings[f"{name} 1"], timings[f"{name} 2"]) for name in contenders}


def lead(own: Outcome, peers: Iterable[Outcome]) -> str:
    """The speed over that of the fastest peer, in the first runs and in those that have followed them."""
    first, again = zip(*((peer.timing.median, peer.again.median) for peer in peers), strict=True)
    return f"{ratio(min(first), own.timing.median)}; again {ratio(min(again), own.again.median)}"


def ratio(a: float, b: float) -> str:
    return f"{a / b:.2f}x"


def table(title: str, header: list[str], rows: Iterable[list[object]]) -> None:
    """Prints Markdown, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
