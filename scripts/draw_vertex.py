"""Draws docs/vertex.png, a schematic of the setup of `--method vertex`. This needs Matplotlib.

python scripts/draw_vertex.py docs/vertex.png
"""

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

# Vertex 0 is in the middle, and the first five triangles surround it.
ANGLES = np.pi / 2 + 2 * np.pi / 5 * np.arange(5)
RING = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
POINTS = np.vstack([[0, 0], RING, 0.95 * (RING + np.roll(RING, -1, axis=0))])
INNER = [(0, 1 + k, 1 + (k + 1) % 5) for k in range(5)]
TRIANGLES = np.array(INNER + [(6 + k, *own[1:]) for k, own in enumerate(INNER)])
CENTRES = POINTS[TRIANGLES].mean(axis=1)
# 3 on the diagonal, and 2 for triangles that share a face.
SHARED = np.array([[len(set(a) & set(b)) for b in TRIANGLES] for a in TRIANGLES])
DARK, LIGHT, PALE, ACCENT = "#1565c0", "#90bce8", "#e8f0fa", "#d95f02"


def draw_blocks(axes: Any) -> None:
    colours = ListedColormap(["white", "white", LIGHT, DARK])
    axes.pcolormesh(SHARED, cmap=colours, edgecolors="#dddddd", linewidth=0.5)
    numbers = np.arange(len(TRIANGLES))
    axes.set_xticks(numbers + 0.5, numbers)
    axes.set_yticks(numbers + 0.5, numbers)
    axes.tick_params(length=0)
    axes.set(aspect="equal", ylim=(len(TRIANGLES), 0))


def draw_graph(axes: Any) -> None:
    for pair in np.argwhere(np.triu(SHARED == 2)):
        axes.plot(*1.3 * CENTRES[pair].T, color=LIGHT, linewidth=3)
    axes.scatter(*1.3 * CENTRES.T, s=380, color=DARK, zorder=2)
    for number, centre in enumerate(1.3 * CENTRES):
        axes.text(*centre, number, color="white", ha="center", va="center_baseline")


def draw_corners(axes: Any) -> None:
    corners = 1.15 * CENTRES[:, None] + 0.72 * (POINTS[TRIANGLES] - CENTRES[:, None])
    for number, own in enumerate(corners):
        axes.fill(*own.T, facecolor=PALE, edgecolor=DARK)
        axes.text(*own.mean(axis=0), number, ha="center", va="center_baseline")
    for a, b in np.argwhere(np.triu(SHARED == 2)):
        for vertex in set(TRIANGLES[a]) & set(TRIANGLES[b]):
            ends = np.vstack([corners[own][TRIANGLES[own] == vertex] for own in (a, b)])
            axes.plot(*ends.T, "o-", color="#555555" if vertex else ACCENT, markersize=4)


def draw_hat(axes: Any) -> None:
    heights = np.arange(len(POINTS)) == 0
    axes.tricontourf(*POINTS.T, TRIANGLES, heights, np.linspace(1e-9, 1, 11), cmap="Oranges")
    axes.triplot(*POINTS.T, TRIANGLES, color=DARK, linewidth=1)


def main(target: str) -> None:
    figure, panels = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    steps = {
        "Blocks of the matrix": draw_blocks,
        "→  Element graph": draw_graph,
        "→  Corners glued into vertices": draw_corners,
        "→  Hat function of one vertex": draw_hat,
    }
    for axes, (title, draw) in zip(panels, steps.items(), strict=True):
        draw(axes)
        axes.set_title(title)
    for axes in panels[1:]:
        axes.set(aspect="equal", xlim=(-1.65, 1.65), ylim=(-1.75, 1.55))
        axes.set_axis_off()
    figure.savefig(target, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
