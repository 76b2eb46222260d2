"""Asks Gmsh where the nodes of each of its types of element lie: pip install gmsh numpy."""

import itertools
from pathlib import Path

import gmsh
import numpy as np

TABLE = Path(__file__).parents[2] / "src/gallery/mesh/data/gmsh-elements.txt"
# The type, the dimension and the highest order of each shape, and dgmg's reference cell in Gmsh's order.
SHAPES = {
    "line": (1, 1, 10, "000 100"),
    "tri": (2, 2, 10, "000 100 010"),
    "quad": (3, 2, 10, "000 100 110 010"),
    "tet": (4, 3, 10, "000 100 010 001"),
    "hex": (5, 3, 9, "000 100 110 010 001 101 111 011"),
    "prism": (6, 3, 9, "000 100 010 001 101 011"),
    "pyramid": (7, 3, 9, "000 100 110 010 001"),
}

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
lines = {15: "15 point 1 000"}
for name, (first_type, dimension, highest, corners) in SHAPES.items():
    for order, incomplete in itertools.product(range(1, highest + 1), (0, 1)):
        gmsh.clear()
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
        entity, tags = gmsh.model.addDiscreteEntity(dimension), range(1, 1 + len(corners.split()))
        gmsh.model.mesh.addNodes(dimension, entity, tags, list(map(int, corners.replace(" ", ""))))
        gmsh.model.mesh.addElementsByType(entity, first_type, [1], tags)
        gmsh.model.mesh.setOrder(order)
        [number], _, [nodes] = gmsh.model.mesh.getElements(dimension)
        places = order * np.array([gmsh.model.mesh.getNode(node)[0] for node in nodes])
        assert abs(places - places.round()).max() < 1e-3, (name, order, incomplete)
        words = ("".join(f"{k:x}" for k in place) for place in places.round().astype(int))
        lines[number] = f"{number} {name} {order} {' '.join(words)}"
TABLE.write_text("".join(f"{lines[number]}\n" for number in sorted(lines)))
