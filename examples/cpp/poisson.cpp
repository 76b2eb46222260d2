// A solve through the C++ header, an update, and a refusal.
#include <dgmg.hpp>
#include <iostream>

#include "../c/poisson.h"

int main() {
  static Poisson a;
  const auto matrix = [&](double shift) {
    assemble(&a, shift);
    return dgmg::Matrix(ELEMENTS, a.row_starts, a.columns, &a.values[0][0][0], SIZE);
  };
  const std::vector<double> b(ROWS, 1.0);
  std::vector<double> x(ROWS);

  dgmg::Solver solver(matrix(0), dgmg::Elements(SIZE), dgmg::Config().set("tol", "1e-9"));
  std::cout << solver.describe() << '\n' << solver.solve(b.data(), x.data()).iterations << " iterations\n";
  verify(&a, b.data(), x.data());

  solver.update(matrix(0.01));
  solver.solve(b.data(), x.data());
  verify(&a, b.data(), x.data());

  try {
    dgmg::Solver wrong(matrix(0), dgmg::Elements(7));
  } catch (const dgmg::Error &error) {
    std::cout << "refused: " << error.what() << '\n';
  }
}
