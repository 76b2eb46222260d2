"""Interior-penalty operators from MFEM, in a Gauss-Lobatto basis unless another is named."""

from collections.abc import Callable
from typing import Any

import mfem.ser as mfem
import numpy as np
import scipy.sparse as sp
from assembly import Sparse, System

# MFEM has no types.
Mesh = Any


def box(shape: str, n: int, height: float = 1) -> Mesh:
    kind = getattr(mfem.Element, shape)
    if shape in ("TRIANGLE", "QUADRILATERAL"):
        return mfem.Mesh.MakeCartesian2D(n, n, kind, True)
    return mfem.Mesh.MakeCartesian3D(n, n, n, kind, 1.0, 1.0, float(height))


def moved_box(counts: tuple[int, ...], move: Callable[..., Any]) -> Mesh:
    """Hexahedra in the unit cube, with each vertex moved."""
    mesh = mfem.Mesh.MakeCartesian3D(*counts, mfem.Element.HEXAHEDRON)
    for vertex in mesh.GetVertexArray():
        vertex[:] = move(*vertex)
    return mesh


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
    matrix = form.SpMat()
    arrays = matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray()
    return sp.csr_matrix(arrays, (matrix.Height(),) * 2, copy=True)


def sizes(space: Any) -> list[int]:
    return [space.GetVSize() // space.GetNE()] * int(space.GetNE())


def diffusion(
    mesh: Mesh,
    order: int,
    basis: str = "GaussLobatto",
    sign: float = -1,
    mass: float = 0,
    dirichlet: bool = True,
) -> System:
    """`sign` 1 makes it nonsymmetric, and `mass` is the factor of a mass term."""
    collection = mfem.DG_FECollection(order, mesh.Dimension(), getattr(mfem.BasisType, basis))
    space = mfem.FiniteElementSpace(mesh, collection)
    one, reaction = mfem.ConstantCoefficient(1.0), mfem.ConstantCoefficient(float(mass))
    form, load, penalty = mfem.BilinearForm(space), mfem.LinearForm(space), (order + 1.0) ** 2
    form.AddDomainIntegrator(mfem.DiffusionIntegrator(one))
    form.AddInteriorFaceIntegrator(mfem.DGDiffusionIntegrator(one, float(sign), penalty))
    if dirichlet:
        form.AddBdrFaceIntegrator(mfem.DGDiffusionIntegrator(one, float(sign), penalty))
    if mass:
        form.AddDomainIntegrator(mfem.MassIntegrator(reaction))
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    load.Assemble()
    return System(finished(form), sizes(space), load.GetDataArray().copy())


def elasticity(mesh: Mesh, order: int) -> System:
    """A body that is clamped on one side, with both of Lamé's constants one."""
    dim = mesh.Dimension()
    collection = mfem.DG_FECollection(order, dim, mfem.BasisType.GaussLobatto)
    space = mfem.FiniteElementSpace(mesh, collection, dim, mfem.Ordering.byVDIM)
    form, one, penalty = mfem.BilinearForm(space), mfem.ConstantCoefficient(1.0), (order + 1.0) ** 2
    clamped = mfem.intArray([1] + [0] * (mesh.bdr_attributes.Max() - 1))
    form.AddDomainIntegrator(mfem.ElasticityIntegrator(one, one))
    form.AddInteriorFaceIntegrator(mfem.DGElasticityIntegrator(one, one, -1.0, penalty))
    form.AddBdrFaceIntegrator(mfem.DGElasticityIntegrator(one, one, -1.0, penalty), clamped)
    return System(finished(form), sizes(space), np.ones(space.GetVSize()))
