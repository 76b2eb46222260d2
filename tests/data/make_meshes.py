"""Has Gmsh write the test meshes, and NGSolve solve on two: pip install gmsh ngsolve numpy."""

import itertools
import json
from collections import Counter
from pathlib import Path

import gmsh
import ngsolve as ng
import numpy as np
from netgen.meshing import Element1D, Element2D, Element3D, Mesh, MeshPoint, Pnt

FOLDER = Path(__file__).parent / "meshes"
occ = gmsh.model.occ


def start(size):
    if gmsh.isInitialized():
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def save(name, version=4.1, binary=False, parametric=False):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.option.setNumber("Mesh.SaveParametric", parametric)
    gmsh.write(str(FOLDER / f"{name}.msh"))


def two_materials(dim, size):
    """The unit square or cube, cut at x = 1/2. Every element is in two groups."""
    start(size)
    add = occ.addRectangle if dim == 2 else occ.addBox
    halves = [(dim, add(x, 0, 0, 0.5, *[1] * (dim - 1))) for x in (0, 0.5)]
    occ.fragment(halves[:1], halves[1:])
    occ.synchronize()

    def within(low, high, dim):
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, dim)
        return [tag for _, tag in found]

    gmsh.model.addPhysicalGroup(dim, within(0, 1, dim), 1, "whole domain")
    gmsh.model.addPhysicalGroup(dim, within(0, 0.5, dim), 2, "sand")
    gmsh.model.addPhysicalGroup(dim, within(0.5, 1, dim), 7)
    gmsh.model.addPhysicalGroup(dim - 1, within(0, 0, dim - 1), 2, "inlet")
    gmsh.model.addPhysicalGroup(dim - 1, within(1, 1, dim - 1), 9, "outlet")


def save_all_forms(name):
    """With node tags that are shuffled and have gaps."""
    tags = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(tags, 1000 + 7 * np.random.default_rng(0).permutation(len(tags)))
    for version, binary, parametric in itertools.product((2.2, 4.1), (False, True), (False, True)):
        form = f"{version}{'-binary' * binary}{'-parametric' * parametric}"
        save(f"{name}-{form}", version, binary, parametric)


def reference(dim, degree, theta):
    """NGSolve's weighted interior-penalty solution of -div(k grad u) = 1 on Gmsh's current mesh."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = dict(zip(tags, coordinates.reshape(-1, 3), strict=True))
    cells = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])[1].reshape(-1, dim + 1)
    netgen_mesh = Mesh(dim=dim)
    number = {tag: netgen_mesh.Add(MeshPoint(Pnt(*points[tag]))) for tag in tags}
    region = netgen_mesh.AddRegion("all", dim=dim)
    element = Element2D if dim == 2 else Element3D
    for cell in cells:
        netgen_mesh.Add(element(region, [number[tag] for tag in cell]))
    faces = Counter(face for c in cells for face in itertools.combinations(sorted(c), dim))
    wall = netgen_mesh.AddRegion("wall", dim=dim - 1)
    for vertices in ([number[tag] for tag in face] for face in faces if faces[face] == 1):
        netgen_mesh.Add(Element1D(vertices, index=wall) if dim == 2 else Element2D(wall, vertices))
    mesh = ng.Mesh(netgen_mesh)

    k = ng.GridFunction(ng.L2(mesh, order=0))
    k.vec.FV().NumPy()[:] = [50 if np.mean([points[t][0] for t in c]) < 0.5 else 0.1 for c in cells]
    volumes = np.array(ng.Integrate(ng.CF(1), mesh, element_wise=True))
    facets = ng.FacetFESpace(mesh, order=0)
    gamma = ng.GridFunction(facets)
    for facet in mesh.facets:
        corners = np.array([mesh[vertex].point for vertex in facet.vertices])
        edges = corners[1:] - corners[0]
        area = np.sqrt(np.linalg.det(edges @ edges.T)) / (dim - 1)
        sides = [side.nr for side in facet.elements]
        harmonic = len(sides) / sum(1 / k.vec[side] for side in sides)
        dof = facets.GetDofNrs(facet)[0]
        gamma.vec[dof] = 2 * harmonic * degree * (degree + dim - 1) * area / volumes[sides].min()

    space = ng.L2(mesh, order=degree, dgjumps=True)
    u, v = space.TnT()
    n = ng.specialcf.normal(dim)

    def terms(jump_u, jump_v, flux_u, flux_v):
        return theta * jump_u * flux_v - flux_u * jump_v + gamma * jump_u * jump_v

    mean = [(ng.grad(w) + ng.grad(w.Other())) * n / (1 / k + 1 / k.Other()) for w in (u, v)]
    form = k * ng.grad(u) * ng.grad(v) * ng.dx
    form += terms(u - u.Other(), v - v.Other(), *mean) * ng.dx(skeleton=True)
    form += terms(u, v, k * ng.grad(u) * n, k * ng.grad(v) * n) * ng.ds(skeleton=True)
    rows, columns, values = map(np.array, ng.BilinearForm(form).Assemble().mat.COO())
    matrix = np.zeros((space.ndof,) * 2)
    matrix[rows, columns] = values
    load = np.array(ng.LinearForm(v * ng.dx).Assemble().vec)
    solution = ng.GridFunction(space)
    solution.vec.FV().NumPy()[:] = np.linalg.solve(matrix, load)
    return list(ng.Integrate(solution, mesh, element_wise=True))


def main():
    two_materials(2, 0.2)
    gmsh.model.mesh.generate(2)
    save("triangles")
    integrals = {"triangles": reference(2, 3, 1)}

    two_materials(2, 0.25)
    gmsh.model.mesh.setRecombine(2, 1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.reverse([(2, 2)])
    save_all_forms("mixed")

    two_materials(3, 0.6)
    gmsh.model.mesh.generate(3)
    integrals["tetrahedra-4.1"] = reference(3, 2, -1)
    save_all_forms("tetrahedra")
    (FOLDER / "ngsolve.json").write_text(json.dumps(integrals))

    two_materials(3, 2)
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 2)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.reverse([(3, 2)])
    save("hexahedra", binary=True)

    for size in (0.1, 0.05):
        start(size)
        occ.addDisk(0, 0, 0, 0.6, 0.6)
        occ.synchronize()
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)
        gmsh.model.mesh.generate(2)
        save(f"no-groups-{size}", binary=True)

    two_materials(2, 1)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    save("second-order", 2.2)

    start(2)
    occ.extrude([(2, occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 1, [1], recombine=True)
    occ.synchronize()
    gmsh.model.mesh.generate(3)
    save("prisms")


if __name__ == "__main__":
    main()
