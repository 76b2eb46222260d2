// Solves on host arrays, and again after the values have changed.
#include "poisson.h"

static Poisson a;
static double b[ROWS], x[ROWS];

static dgmg_matrix *matrix_with(double shift) {
  dgmg_matrix *matrix;
  assemble(&a, shift);
  DGMG(dgmg_matrix_create(&matrix, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, **a.values, 0));
  return matrix;
}

int main(void) {
  dgmg_matrix *matrix = matrix_with(0);
  dgmg_elements *elements;
  dgmg_solver *solver;
  DGMG(dgmg_elements_create(&elements, SIZE));
  DGMG(dgmg_solver_create(&solver, matrix, elements, NULL));
  dgmg_elements_destroy(elements);
  dgmg_matrix_destroy(matrix);

  const char *table;
  DGMG(dgmg_solver_describe(solver, &table));
  puts(table);
  for (int row = 0; row < ROWS; row++) b[row] = 1;
  DGMG(dgmg_solver_solve(solver, ROWS, 1, b, x, DGMG_ZERO_GUESS));
  verify(&a, b, x);

  matrix = matrix_with(0.01);
  DGMG(dgmg_solver_update(solver, matrix, DGMG_KEEP_COARSE_SPACES));
  dgmg_matrix_destroy(matrix);
  DGMG(dgmg_solver_solve(solver, ROWS, 1, b, x, 0)); // from the last solution
  verify(&a, b, x);

  int64_t iterations;
  DGMG(dgmg_solver_report(solver, 0, NULL, &iterations, NULL));
  printf("%d iterations\n", (int)iterations);
  dgmg_solver_destroy(solver);
  return 0;
}
