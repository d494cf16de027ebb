"""Draws the manual's diagrams beside this file: a cycle, a dip, and a solve's way in the plugin."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent
BLUE, RED, GREEN, GREY = "#1f5fa8", "#c0392b", "#2e7d32", "#666666"


def stock_axes(times, levels):
    """The path, with its backlog shaded."""
    ax = Figure(figsize=(8, 3.6), layout="constrained").subplots()
    fine = np.linspace(times[0], times[-1], 2000)
    stock = np.interp(fine, times, levels)
    ax.fill_between(fine, np.minimum(stock, 0), color=RED, alpha=0.25, linewidth=0)
    ax.plot(times, levels, color=BLUE, linewidth=2)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="Time", ylabel="Stock", xticks=[], xlim=(times[0], times[-1]))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_levels(ax, names):
    ax.set_yticks([0, *names], ["0", *names.values()])
    for level in names:
        ax.axhline(level, color=GREY, linewidth=0.8, linestyle=":")


def label(ax, text, at, color="black"):
    ax.text(*at, text, color=color, ha="center", va="center")


def cycle():
    times = [0, 3.5, 7, 8.25, 14.25, 16.125, 19.625]
    ax = stock_axes(times, [3, 10, 3, 5.5, -6.5, 10, 3])
    mark_levels(ax, {3: "safety stock r", 10: "threshold S"})
    ax.plot(8.25, 5.5, "x", color=RED, markersize=10, markeredgewidth=2.5)
    label(ax, "make at\nrate P", (1.1, 8.4), BLUE)
    label(ax, "rest", (5.9, 7.4), BLUE)
    label(ax, "failure", (8.5, 7.0), RED)
    label(ax, "repair", (10.9, 1.9), BLUE)
    label(ax, "backlog", (13.5, -2.0), RED)
    label(ax, "refill at\ncapacity", (14.5, 6.6), BLUE)
    label(ax, "rest", (18.5, 7.4), BLUE)
    for start, end, name in (
        (0, 7, "a cycle without a failure"),
        (7, times[-1], "a cycle with one"),
    ):
        ax.annotate("", (start, 11.2), (end, 11.2), arrowprops={"arrowstyle": "<->", "color": GREY})
        label(ax, name, ((start + end) / 2, 12.2), GREY)
    ax.set_ylim(-7.2, 13.2)
    return ax.figure


def dip():
    times = [0, 2, 5, 6, 8.5, 12.5, 14.5, 16.75]
    ax = stock_axes(times, [0, 2, -1, 1, -1.5, 6.5, 4.5, 9])
    mark_levels(ax, {9: "threshold S"})
    ax.plot([2, 6, 12.5], [2, 1, 6.5], "x", color=RED, markersize=10, markeredgewidth=2.5)
    for start, end, level in ((2, 10.25, 2), (12.5, 15.5, 6.5)):
        ax.plot([start, end], [level, level], color=GREEN, linestyle="--")
    label(ax, "a dip with two failures", (6.1, 2.6), GREEN)
    label(ax, "a dip with one", (13.9, 7.2), GREEN)
    label(ax, "backlog", (6.3, -1.4), RED)
    ax.set_ylim(-2.2, 9.8)
    return ax.figure


STEPS = (
    ("Pyomo model", "solve() takes the\noptions and the clock", "interface/"),
    ("Reformulate", "P − D and S − r by\ntheir logs; scaling", "reformulation/"),
    ("Compile", "like terms share one\nCasADi function", "compiler/"),
    ("Solve", "IPOPT, with restarts\nor Bonmin around it", "engines/"),
    ("Check and load", "on the model's own\nexpressions", "audit.py"),
)


def plugin():
    ax = Figure(figsize=(10, 2.3), layout="constrained").subplots()
    box = {"boxstyle": "round,pad=0.5", "facecolor": "#e8f0fa", "edgecolor": BLUE}
    for x, (title, text, place) in enumerate(STEPS):
        ax.text(x, 1, title, ha="center", va="center", weight="bold", bbox=box)
        ax.text(x, 0.55, text, ha="center", va="center")
        ax.text(x, 0.2, place, ha="center", va="center", family="monospace", color=GREY)
    for left, right in pairwise(range(len(STEPS))):
        ax.annotate("", (right - 0.39, 1), (left + 0.36, 1), arrowprops={"arrowstyle": "->"})
    back = {"arrowstyle": "->", "color": GREY, "connectionstyle": "arc3,rad=0.35"}
    ax.annotate("", (3, 1.16), (4, 1.16), arrowprops=back)
    label(ax, "again, if the check fails", (3.5, 1.56), GREY)
    ax.set(xlim=(-0.5, 4.5), ylim=(0, 1.7))
    ax.axis("off")
    return ax.figure


if __name__ == "__main__":
    for draw in (cycle, dip, plugin):
        draw().savefig(HERE / f"{draw.__name__}.png", dpi=110)
