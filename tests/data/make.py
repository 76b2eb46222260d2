"""Writes the bundled example and the test data: pip install numpy scipy ngsolve mfem."""

from pathlib import Path

import mfem.ser as mfem
import ngsolve as ng
import numpy as np
import scipy.io
import scipy.sparse as sp
from netgen.occ import Circle, OCCGeometry
from ngsolve.meshes import MakeStructured3DMesh

HERE = Path(__file__).parent


def save(path, matrix):
    matrix = sp.csr_matrix(matrix, copy=True)
    matrix.data[abs(matrix.data) < 1e-13 * abs(matrix.data).max()] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    sp.save_npz(path, matrix)


def mfem_poisson():
    """Interior penalty on 8^3 cubes, trilinear and nodal: full blocks of 8."""
    mesh = mfem.Mesh.MakeCartesian3D(8, 8, 8, mfem.Element.HEXAHEDRON)
    elements = mfem.DG_FECollection(1, 3, mfem.BasisType.GaussLobatto)
    space = mfem.FiniteElementSpace(mesh, elements)
    unit = mfem.ConstantCoefficient(1.0)
    form = mfem.BilinearForm(space)
    form.AddDomainIntegrator(mfem.DiffusionIntegrator(unit))
    for add in (form.AddInteriorFaceIntegrator, form.AddBdrFaceIntegrator):
        add(mfem.DGDiffusionIntegrator(unit, -1.0, 4.0))
    form.Assemble()
    form.Finalize()
    matrix = form.SpMat()
    arrays = matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray()
    save(HERE.parents[1] / "examples/data/poisson.npz", sp.csr_matrix(arrays))


def ngsolve_system(name, mesh, diffusion, wind=None):
    """Interior penalty and upwind fluxes in a modal basis of degree 2. Returns the block sizes."""
    space = ng.L2(mesh, order=2, dgjumps=True)
    u, v = space.TnT()
    n, penalty = ng.specialcf.normal(mesh.dim), 18 / ng.specialcf.mesh_size
    faces, boundary = ng.dx(skeleton=True), ng.ds(skeleton=True)

    def jump(w):
        return w - w.Other()

    def flux(w):
        return 0.5 * (ng.grad(w) + ng.grad(w.Other())) * n

    form = diffusion * ng.grad(u) * ng.grad(v) * ng.dx
    form += diffusion * ((penalty * jump(u) - flux(u)) * jump(v) - flux(v) * jump(u)) * faces
    form += diffusion * ((penalty * u - ng.grad(u) * n) * v - ng.grad(v) * n * u) * boundary
    if wind:
        speed = ng.CF(wind) * n
        form += -u * (ng.CF(wind) * ng.grad(v)) * ng.dx
        form += speed * ng.IfPos(speed, u, u.Other()) * jump(v) * faces
        form += ng.IfPos(speed, speed * u, 0) * v * boundary
    rows, columns, values = map(np.array, ng.BilinearForm(form).Assemble().mat.COO())
    unknowns = [space.GetDofNrs(element) for element in mesh.Elements()]
    order = np.concatenate(unknowns)
    save(HERE / f"{name}.npz", sp.csr_matrix((values, (rows, columns)))[order][:, order])
    return [len(dofs) for dofs in unknowns]


def formats():
    """One small matrix and one vector, in every form that SciPy and NumPy write them."""
    folder = HERE / "formats"
    dense = np.array([[4, -1, 0, 0], [-2, 5, 0, 1], [0, 0, 6, -3], [7, 0, -1, 8]])
    matrix = sp.csr_array(dense / 2)
    for form in ("csr", "csc", "coo", "dia"):
        sp.save_npz(folder / f"{form}.npz", matrix.asformat(form))
    sp.save_npz(folder / "bsr.npz", matrix.tobsr((2, 1)))
    sp.save_npz(folder / "stored-f32.npz", matrix.astype("f4"), compressed=False)
    sp.save_npz(folder / "complex.npz", matrix * 1j)
    scipy.io.mmwrite(folder / "coordinate.mtx", matrix)
    scipy.io.mmwrite(folder / "array.mtx", dense / 2)
    scipy.io.mmwrite(folder / "symmetric.mtx", sp.coo_array(dense + dense.T), symmetry="symmetric")
    scipy.io.mmwrite(folder / "skew.mtx", dense - dense.T, symmetry="skew-symmetric")
    vector = np.array([1, 0, -2.5, 4])
    np.save(folder / "f64.npy", vector)
    np.save(folder / "big-endian-f32-column.npy", vector.astype(">f4")[:, None])
    np.savetxt(folder / "vector.txt", vector)
    scipy.io.mmwrite(folder / "array-vector.mtx", vector[:, None])
    variables = {"title": "four rows", "K": sp.csc_matrix(matrix), "b": vector[:, None], "n": 4}
    scipy.io.savemat(folder / "plain.mat", variables)
    scipy.io.savemat(folder / "compressed.mat", variables, do_compression=True)
    scipy.io.mmwrite(folder / "sparse-row.mtx", sp.coo_array(vector[None, :]))
    np.save(folder / "faces.npy", np.asfortranarray([[0, 1], [1, 2], [2, 3]]))


def disc(size, **options):
    shape = OCCGeometry(Circle((0, 0), 0.55).Face(), dim=2)
    return ng.Mesh(shape.GenerateMesh(maxh=size, **options))


if __name__ == "__main__":
    mfem_poisson()
    ngsolve_system("modal", MakeStructured3DMesh(hexes=True, nx=4, ny=4, nz=4), 1.0)
    ngsolve_system("convection", disc(0.1), 0.002, wind=(2, 1))
    sizes = ngsolve_system("mixed", disc(0.08, quad_dominated=True), 1.0)
    np.savetxt(HERE / "mixed-blocks.txt", sizes, fmt="%d")
    formats()
