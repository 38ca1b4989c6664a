"""The chart of the comparison with other engines."""

from pathlib import Path

OUR_COLOURS = ["#0072b2", "#56b4e9", "#009e73", "#cc79a7"]
PEER_COLOUR = "#9a9a9a"


def draw(path: Path, seconds: dict[str, dict[str, float]], ours: list[str], conditions: str) -> None:
    """`seconds` has, for each set of keys, the time of each contender. `ours` names our joins."""
    # The import takes a second, which runs without a chart should not pay.
    import matplotlib
    from matplotlib.figure import Figure

    columns = min(3, len(seconds))
    rows = -(-len(seconds) // columns)
    figure = Figure(figsize=(3.3 * columns, 1.9 * rows + 0.7), layout="constrained")
    longest = max(max(times.values()) for times in seconds.values())
    for number, (keys, times) in enumerate(seconds.items()):
        axes = figure.add_subplot(rows, columns, number + 1)
        colours = [OUR_COLOURS[ours.index(name) % 4] if name in ours else PEER_COLOUR for name in times]
        bars = axes.barh(list(times), list(times.values()), color=colours)
        axes.bar_label(bars, fmt="%.2f", padding=2, fontsize=8)
        axes.set_title(keys, fontsize=10, loc="left")
        axes.set_xlim(0, 1.15 * longest)
        axes.set_xticks([])
        axes.invert_yaxis()
        axes.tick_params(length=0, labelsize=8)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Seconds to count the matches of tables in memory (shorter is better)")
    figure.supxlabel(conditions, fontsize=8)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ljcoord"}):
        figure.savefig(path, metadata={"Date": None})
