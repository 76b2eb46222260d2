"""Interior-penalty operators from MFEM, in a Gauss-Lobatto basis unless another is named."""

from typing import Any

import mfem.ser as mfem
import numpy as np
import scipy.sparse as sp

# MFEM and SciPy's sparse matrices have no types.
Mesh = Any
Sparse = Any


def box(shape: str, n: int, height: float = 1) -> Mesh:
    kind = getattr(mfem.Element, shape)
    if shape in ("TRIANGLE", "QUADRILATERAL"):
        return mfem.Mesh.MakeCartesian2D(n, n, kind, True)
    return mfem.Mesh.MakeCartesian3D(n, n, n, kind, 1.0, 1.0, float(height))


def with_hanging_nodes(mesh: Mesh) -> Mesh:
    """Refined twice along a sphere."""
    mesh.EnsureNCMesh()
    for width in (0.12, 0.06):
        centres = [mesh.GetElementCenterArray(cell) for cell in range(mesh.GetNE())]
        near = np.flatnonzero(abs(np.linalg.norm(centres, axis=1) - 0.7) < width)
        mesh.GeneralRefinement(mfem.intArray(near.tolist()), 1, 1)
    return mesh


def finished(form: Any) -> Sparse:
    form.Assemble()
    form.Finalize()
    own = form.SpMat()
    arrays = own.GetDataArray(), own.GetJArray(), own.GetIArray()
    return sp.csr_matrix(arrays, (own.Height(),) * 2, copy=True)


def diffusion(
    mesh: Mesh, order: int, basis: str = "GaussLobatto", sign: float = -1, mass: float = 0
) -> tuple[Sparse, Any, int]:
    """The matrix, the right-hand side and the block size. `sign` 1 makes it nonsymmetric."""
    collection = mfem.DG_FECollection(order, mesh.Dimension(), getattr(mfem.BasisType, basis))
    space = mfem.FiniteElementSpace(mesh, collection)
    one, reaction = mfem.ConstantCoefficient(1.0), mfem.ConstantCoefficient(float(mass))
    form, load, penalty = mfem.BilinearForm(space), mfem.LinearForm(space), (order + 1.0) ** 2
    form.AddDomainIntegrator(mfem.DiffusionIntegrator(one))
    form.AddInteriorFaceIntegrator(mfem.DGDiffusionIntegrator(one, float(sign), penalty))
    form.AddBdrFaceIntegrator(mfem.DGDiffusionIntegrator(one, float(sign), penalty))
    if mass:
        form.AddDomainIntegrator(mfem.MassIntegrator(reaction))
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    load.Assemble()
    return finished(form), load.GetDataArray().copy(), space.GetVSize() // mesh.GetNE()


def elasticity(mesh: Mesh, order: int) -> tuple[Sparse, Any, int]:
    """The same for a body that is clamped on one side, with both of Lamé's constants one."""
    dim = mesh.Dimension()
    collection = mfem.DG_FECollection(order, dim, mfem.BasisType.GaussLobatto)
    space = mfem.FiniteElementSpace(mesh, collection, dim, mfem.Ordering.byVDIM)
    form, one, penalty = mfem.BilinearForm(space), mfem.ConstantCoefficient(1.0), (order + 1.0) ** 2
    clamped = mfem.intArray([1] + [0] * (mesh.bdr_attributes.Max() - 1))
    form.AddDomainIntegrator(mfem.ElasticityIntegrator(one, one))
    form.AddInteriorFaceIntegrator(mfem.DGElasticityIntegrator(one, one, -1.0, penalty))
    form.AddBdrFaceIntegrator(mfem.DGElasticityIntegrator(one, one, -1.0, penalty), clamped)
    return finished(form), np.ones(space.GetVSize()), space.GetVSize() // mesh.GetNE()
