"""Times the joins of two builds side by side, and prints how the later one's time compares."""

import argparse
import json
import statistics
import subprocess
import sys


def ask(binary: str, words: list[str]) -> bytes:
    return subprocess.check_output([binary, *words, "--json"])


def compare(binaries: tuple[str, str], words: list[str], rounds: int) -> tuple[float, float, float]:
    """The median seconds of each build, and the median of the rounds' ratios."""
    seconds: tuple[list[float], list[float]] = ([], [])
    answers = set()
    for number in range(rounds):
        # The builds take turns in going first.
        for build in (number % 2, 1 - number % 2):
            report = json.loads(ask(binaries[build], words))
            seconds[build].append(report["seconds"])
            answers.add((report["matches"], report["checksum"]))
    if len(answers) > 1:
        sys.exit(f"the builds disagree on {' '.join(words)}: {answers}")
    ratio = statistics.median(later / earlier for earlier, later in zip(*seconds, strict=True))
    return statistics.median(seconds[0]), statistics.median(seconds[1]), ratio


def main() -> None:
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier")
    parser.add_argument("later")
    parser.add_argument("--joins", help="separated by commas; default: all that the earlier build lists")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args(words[:split])
    flags = words[split + 1 :] or ["--numa-nodes", "2", "--repeat", "5"]
    listed = [row["name"] for row in json.loads(ask(args.earlier, ["list"]))]
    joins = args.joins.split(",") if args.joins else listed
    print(f"{'join':<14}{'earlier s':>10}{'later s':>10}{'ratio':>8}")
    for join in joins:
        earlier, later, ratio = compare((args.earlier, args.later), ["run", join, *flags], args.rounds)
        print(f"{join:<14}{earlier:>10.4f}{later:>10.4f}{ratio:>8.3f}", flush=True)


if __name__ == "__main__":
    main()
