// dgmg as a preconditioner in MFEM: -Δu = 1 in a cube, with u = 0 on its surface, by the symmetric
// interior-penalty method.
#include <dgmg.hpp>
#include <iostream>
#include <mfem.hpp>
#include <optional>

// This class can be copied as it is.
class Dgmg : public mfem::Solver {
public:
  void SetOperator(const mfem::Operator &given) override {
    const auto &a = dynamic_cast<const mfem::SparseMatrix &>(given);
    height = width = a.Height();
    const dgmg::Matrix matrix(height, a.HostReadI(), a.HostReadJ(), a.HostReadData());
    // MFEM's CG needs a preconditioner that is linear to the last digits.
    solver.emplace(matrix, dgmg::Elements(), dgmg::Config().set("precision", "f64"));
  }

  void Mult(const mfem::Vector &r, mfem::Vector &z) const override {
    solver.value().apply(r.HostRead(), z.HostWrite());
  }

private:
  std::optional<dgmg::Solver> solver;
};

int main() {
  const int degree = 2;
  mfem::Mesh mesh = mfem::Mesh::MakeCartesian3D(10, 10, 10, mfem::Element::TETRAHEDRON);
  mfem::DG_FECollection functions(degree, 3);
  mfem::FiniteElementSpace space(&mesh, &functions);
  mfem::ConstantCoefficient one(1);

  mfem::LinearForm b(&space);
  b.AddDomainIntegrator(new mfem::DomainLFIntegrator(one));
  b.Assemble();
  const double penalty = (degree + 1) * (degree + 1);
  mfem::BilinearForm a(&space);
  a.AddDomainIntegrator(new mfem::DiffusionIntegrator(one));
  a.AddInteriorFaceIntegrator(new mfem::DGDiffusionIntegrator(one, -1, penalty));
  a.AddBdrFaceIntegrator(new mfem::DGDiffusionIntegrator(one, -1, penalty));
  a.Assemble();
  a.Finalize();

  Dgmg preconditioner;
  mfem::CGSolver cg;
  cg.SetPreconditioner(preconditioner);
  cg.SetOperator(a.SpMat());
  cg.SetRelTol(1e-9);
  cg.SetMaxIter(100);
  mfem::Vector x(b.Size()), r(b);
  x = 0.0;
  cg.Mult(b, x);
  a.SpMat().AddMult(x, r, -1);
  std::cout << cg.GetNumIterations() << " iterations, residual " << r.Norml2() / b.Norml2() << '\n';
  return !cg.GetConverged();
}
