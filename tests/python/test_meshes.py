"""Prisms, pyramids, curved cells and periodic faces, on meshes that Gmsh writes."""

import gmsh
import numpy as np
import pytest
import scipy.sparse as sp

occ, mesh = gmsh.model.occ, gmsh.model.mesh


@pytest.fixture(autouse=True)
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.finalize()


def write(folder, size, order=1, **options):
    """Meshes the model, and returns the number of its cells."""
    for key, value in ({"MeshSizeMin": size, "MeshSizeMax": size} | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    occ.synchronize()
    mesh.generate(gmsh.model.getDimension())
    mesh.setOrder(order)
    gmsh.write(str(folder / "m.msh"))
    return sum(map(len, mesh.getElements(gmsh.model.getDimension())[1]))


def prisms(size):
    base = occ.addRectangle(0.1, 0.1, 0.1, 0.5, 0.5)
    occ.extrude([(2, base)], 0.1, 0, 0.5, [round(0.5 / size)], recombine=True)


def pyramids(_):
    """Tetrahedra in a box whose sides are quadrilaterals."""
    occ.addBox(0.1, 0.1, 0.1, 0.5, 0.5, 0.5)
    occ.synchronize()
    for _, side in gmsh.model.getEntities(2):
        mesh.setRecombine(2, side)


def disc(_):
    occ.addDisk(0, 0, 0, 0.6, 0.6)


def periodic(dimension, axes, length=2):
    def build(_):
        (occ.addRectangle if dimension == 2 else occ.addBox)(0.3, 0, 0, *[length] * dimension)
        occ.synchronize()
        sides = gmsh.model.getEntities(dimension - 1)
        for axis in axes:
            sides.sort(key=lambda side: occ.getCenterOfMass(*side)[axis])
            shift = np.eye(4)
            shift[axis, 3] = length
            mesh.setPeriodic(dimension - 1, [sides[-1][1]], [sides[0][1]], shift.ravel())

    return build


@pytest.mark.parametrize(
    ("build", "size", "options", "flags"),
    [
        (prisms, 0.125, {}, "poisson"),
        (prisms, 0.125, {}, "poisson --space total --basis orthogonal --flux ldg"),
        (pyramids, 0.125, {}, "poisson"),
        (disc, 0.15, {"order": 3}, "poisson"),
        (disc, 0.15, {"order": 2, "RecombineAll": 1}, "convection-diffusion --peclet 5"),
        (periodic(2, [0]), 0.16, {"MshFileVersion": 2.2, "Binary": 1}, "poisson --flux ldg"),
        (periodic(2, [0, 1]), 0.16, {"Binary": 1}, "convection-diffusion --peclet 5"),
        (periodic(3, [0, 1, 2]), 0.4, {}, "poisson"),
    ],
)
def test_the_error_falls_at_its_order(dgmg, tmp_path, build, size, options, flags):
    results = []
    for each in size, size / 2:
        gmsh.clear()
        build(each)
        cells = write(tmp_path, each, **options)
        results.append((cells, dgmg(f"model {flags} --degree 2 --mesh m.msh")["l2_error"]))
    (few, coarse), (many, fine) = results
    # The layer of pyramids is most of a coarse mesh, so there the count of cells tells no size.
    ratio = 2 if build is pyramids else (many / few) ** (1 / gmsh.model.getDimension())
    order = np.log(coarse / fine) / np.log(ratio)
    print(f"order {order:.2f}")
    assert 2.6 < order < 3.9
    assert build is not pyramids or 7 in mesh.getElementTypes()


def cylinder(base_options):
    def build():
        occ.extrude([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 1, [2], recombine=True)
        return base_options

    return build


def capped():
    """Half a cylinder of tetrahedra, with pyramids on its curved side."""
    start = occ.addPoint(1, 0, 0), occ.addPoint(1, 0, 1)
    axis = occ.addPoint(0, 0, 0), occ.addPoint(0, 0, 1)
    ring = [start[0], start[1], axis[1], axis[0]]
    lines = [occ.addLine(a, b) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    occ.revolve([(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))], 0, 0, 0, 0, 0, 1, np.pi)
    occ.synchronize()
    for _, side in gmsh.model.getEntities(2):
        if gmsh.model.getType(2, side) != "Plane":
            mesh.setTransfiniteSurface(side)
            mesh.setRecombine(2, side)
    return {}


CURVED = {
    "triangles": lambda: occ.addDisk(0, 0, 0, 1, 1) and {},
    "quadrilaterals": lambda: occ.addDisk(0, 0, 0, 1, 1) and {"RecombineAll": 1},
    "prisms": cylinder({}),
    "hexahedra": cylinder({"RecombineAll": 1}),
    "pyramids": capped,
}


@pytest.mark.parametrize("shape", CURVED)
@pytest.mark.parametrize("incomplete", [0, 1])
def test_curved_cells_fill_the_domain(dgmg, tmp_path, shape, incomplete):
    """With a source of one and no value on the boundary, the loads of a nodal basis add up to the volume."""
    errors, volume = [], np.pi / 2 if shape == "pyramids" else np.pi
    for order in 1, 2, 4:
        gmsh.clear()
        write(tmp_path, 0.45, order, SecondOrderIncomplete=incomplete, **CURVED[shape]())
        dgmg("model checkerboard --degree 2 --mesh m.msh --export .")
        errors.append(abs(np.load(tmp_path / "b.npy").sum() / volume - 1))
    assert errors[0] > 5e-3 and errors[1] < 1e-3 and errors[2] < (1e-3 if incomplete else 2e-5)


def test_periodic_faces_are_neighbours_and_have_no_boundary(dgmg, tmp_path):
    periodic(2, [0, 1], length=1)(None)
    write(tmp_path, 0.2)
    assert dgmg("model poisson --mesh m.msh --export .")["l2_error"] is None
    assert (np.bincount(np.load(tmp_path / "graph.npy").ravel()) == 3).all()
    matrix = sp.load_npz(tmp_path / "A.npz")
    assert matrix.sum() == pytest.approx(1) and abs(matrix - matrix.T).max() < 1e-10
    assert "needs --scheme dg" in dgmg("model poisson --mesh m.msh --scheme continuous", code=2)


@pytest.mark.parametrize("options", [{"MshFileVersion": 2.2}, {"Binary": 1}])
@pytest.mark.parametrize("axes", [[1], [0, 1, 2]])
def test_transfinite_surfaces_are_joined_though_no_nodes_are_listed(dgmg, tmp_path, options, axes):
    periodic(3, axes)(None)
    mesh.setTransfiniteAutomatic()
    cells = write(tmp_path, 0.5, **options)
    side = round(cells ** (1 / 3))
    assert side**3 == cells and dgmg("model poisson --mesh m.msh --export .")["l2_error"]
    assert len(np.load(tmp_path / "graph.npy")) == 3 * cells - (3 - len(axes)) * side**2


def test_stokes_flow_on_periodic_meshes(dgmg, tmp_path):
    for axes, length, has_error in ([0], 2, True), ([0], 1, False), ([0, 1], 2, None):
        gmsh.clear()
        periodic(2, axes, length)(None)
        write(tmp_path, 0.25)
        if has_error is None:
            assert "needs a boundary" in dgmg("model stokes --mesh m.msh", code=2)
        else:
            assert (dgmg("model stokes --mesh m.msh")["l2_error"] is not None) == has_error


def test_what_cannot_be_joined_or_mapped_is_refused(dgmg, tmp_path):
    periodic(2, [0])(None)
    write(tmp_path, 9, RecombineAll=1)
    assert "three elements or more" in dgmg("model poisson --mesh m.msh", code=2)

    gmsh.clear()
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.synchronize()
    mesh.setPeriodic(1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    write(tmp_path, 0.2, RecombineAll=0)
    assert "only shifts" in dgmg("model poisson --mesh m.msh", code=2)

    gmsh.clear()
    disc(None)
    write(tmp_path, 0.3, 2)
    mesh.setNode(mesh.getElementsByType(9)[1][3], [5, 5, 0], [])
    gmsh.write(str(tmp_path / "m.msh"))
    assert "folds over" in dgmg("model poisson --mesh m.msh", code=2)
