"""Draws docs/lognormal.png from the .vtu file of the README's first command.

Give that command `--method asa`. This needs Matplotlib.

python scripts/draw_picture.py u.vtu docs/lognormal.png
"""

import sys

import matplotlib.pyplot as plt
import meshio
import numpy as np


def main(source: str, target: str) -> None:
    grid = meshio.read(source)
    mesh = (*grid.points[:, :2].T, grid.cells[0].data)
    figure, (medium, field, aggregates) = plt.subplots(
        1, 3, figsize=(10, 3.6), layout="constrained"
    )
    medium.tripcolor(*mesh, facecolors=np.log10(grid.cell_data["diffusion"][0]), cmap="cividis")
    medium.set_title("The coefficient, log k")
    field.tripcolor(*mesh, grid.point_data["u"], cmap="RdYlBu_r")
    field.tricontour(*mesh, grid.point_data["u"], levels=19, colors="black", linewidths=0.4)
    field.set_title("The solution u")
    labels = grid.cell_data["aggregate_3"][0]
    shades = np.random.default_rng(0).random(labels.max() + 1)
    aggregates.tripcolor(*mesh, facecolors=shades[labels], cmap="tab20")
    aggregates.set_title("The aggregates of level 3")
    for axes in figure.axes:
        axes.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    figure.savefig(target, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
