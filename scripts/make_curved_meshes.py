"""Has Gmsh write the coarse meshes of the models `disc` and `slotted-sphere`.

    scripts/python scripts/make_curved_meshes.py

The faces on the unit circle or sphere form the group "curved", and the others the group "flat".
"""

from math import pi
from pathlib import Path

import gmsh

FOLDER = Path(__file__).resolve().parents[1] / "src/gallery/mesh/data"
occ = gmsh.model.occ


def write(name: str, dim: int, size: float) -> None:
    occ.synchronize()
    sides = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    flat = [tag for tag in sides if gmsh.model.getType(dim - 1, tag) in ("Line", "Plane")]
    gmsh.model.addPhysicalGroup(dim - 1, sorted(set(sides) - set(flat)), 1, "curved")
    gmsh.model.addPhysicalGroup(dim - 1, flat, 2, "flat")
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in gmsh.model.getEntities(dim)], 1, "domain")
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.OptimizeNetgen", 1)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(FOLDER / f"{name}.msh"))
    gmsh.clear()


def main() -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)

    radius = occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
    occ.revolve([(1, radius)], 0, 0, 0, 0, 0, 1, 1.5 * pi)
    write("disc", 2, 0.143)

    occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addBox(-0.2, 0, -2, 0.4, 2, 4))])
    write("slotted-sphere", 3, 0.2)
    gmsh.finalize()


if __name__ == "__main__":
    main()
