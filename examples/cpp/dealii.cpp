// dgmg as the solver of a deal.II program: -Δu = 1 in a ball, with u = 0 on its surface, by the symmetric
// interior-penalty method.
#include <deal.II/base/quadrature_lib.h>
#include <deal.II/dofs/dof_tools.h>
#include <deal.II/fe/fe_dgq.h>
#include <deal.II/fe/fe_interface_values.h>
#include <deal.II/grid/grid_generator.h>
#include <deal.II/lac/dynamic_sparsity_pattern.h>
#include <deal.II/lac/sparse_matrix.h>
#include <deal.II/lac/vector.h>

#include <dgmg.hpp>
#include <iostream>

using namespace dealii;

// This function can be copied as it is. dgmg does not mind that the diagonal comes first in each row.
dgmg::Matrix to_dgmg(const SparseMatrix<double> &a) {
  std::vector<std::size_t> starts{0};
  std::vector<types::global_dof_index> columns;
  std::vector<double> values;
  for (types::global_dof_index row = 0; row < a.m(); row++) {
    for (auto entry = a.begin(row); entry != a.end(row); ++entry)
      columns.push_back(entry->column()), values.push_back(entry->value());
    starts.push_back(columns.size());
  }
  return dgmg::Matrix(a.m(), starts.data(), columns.data(), values.data());
}

void assemble(const DoFHandler<3> &dofs, SparseMatrix<double> &a, Vector<double> &b) {
  const FiniteElement<3> &fe = dofs.get_fe();
  const UpdateFlags flags = update_values | update_gradients | update_JxW_values;
  FEValues<3> inside(fe, QGauss<3>(fe.degree + 1), flags);
  FEInterfaceValues<3> face(fe, QGauss<2>(fe.degree + 1), flags | update_normal_vectors);
  const unsigned whole = numbers::invalid_unsigned_int;
  std::vector<types::global_dof_index> own(fe.n_dofs_per_cell());

  for (const auto &cell : dofs.active_cell_iterators()) {
    inside.reinit(cell), cell->get_dof_indices(own);
    FullMatrix<double> block(own.size());
    for (const unsigned q : inside.quadrature_point_indices())
      for (const unsigned i : inside.dof_indices()) {
        b[own[i]] += inside.shape_value(i, q) * inside.JxW(q);
        for (const unsigned j : inside.dof_indices())
          block(i, j) += inside.shape_grad(i, q) * inside.shape_grad(j, q) * inside.JxW(q);
      }
    a.add(own, block);

    for (const unsigned side : cell->face_indices()) {
      if (cell->at_boundary(side)) face.reinit(cell, side);
      else if (cell->neighbor(side) < cell) continue;
      else face.reinit(cell, side, whole, cell->neighbor(side), cell->neighbor_of_neighbor(side), whole);
      const double penalty = 4.0 * fe.degree * (fe.degree + 1) * cell->face(side)->measure() / cell->measure();
      const unsigned size = face.n_current_interface_dofs();
      block.reinit(size, size);
      std::vector<double> jump(size), flux(size);
      for (const unsigned q : face.quadrature_point_indices()) {
        for (unsigned i = 0; i < size; i++) {
          jump[i] = face.jump_in_shape_values(i, q);
          flux[i] = face.average_of_shape_gradients(i, q) * face.normal(q);
        }
        for (unsigned i = 0; i < size; i++)
          for (unsigned j = 0; j < size; j++)
            block(i, j) += (penalty * jump[i] * jump[j] - jump[i] * flux[j] - flux[i] * jump[j]) * face.JxW(q);
      }
      a.add(face.get_interface_dof_indices(), block);
    }
  }
}

int main() {
  Triangulation<3> mesh;
  GridGenerator::hyper_ball_balanced(mesh);
  mesh.refine_global(2);
  const FE_DGQ<3> fe(2);
  DoFHandler<3> dofs(mesh);
  dofs.distribute_dofs(fe);

  DynamicSparsityPattern couplings(dofs.n_dofs());
  DoFTools::make_flux_sparsity_pattern(dofs, couplings);
  SparsityPattern pattern;
  pattern.copy_from(couplings);
  SparseMatrix<double> a(pattern);
  Vector<double> b(dofs.n_dofs()), x(dofs.n_dofs()), r(dofs.n_dofs());
  assemble(dofs, a, b);

  dgmg::Solver solver(to_dgmg(a), dgmg::Elements(fe.n_dofs_per_cell()));
  const dgmg::Report report = solver.solve(b.begin(), x.begin());
  std::cout << solver.describe() << '\n' << report.iterations << " iterations, residual "
            << a.residual(r, x, b) / b.l2_norm() << "; the largest u is " << x.linfty_norm() << ", and should be 1/6\n";
}
