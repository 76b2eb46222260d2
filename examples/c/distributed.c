// Each MPI rank gives the block rows of its own elements. Build with mpicc, against a library that was
// installed with DGMG_FEATURES=mpi.
#include <mpi.h>
#include <string.h>

#include "poisson.h"

int main(int count, char **words) {
  int rank, size;
  MPI_Init(&count, &words);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);

  // A DG code would assemble only these rows. Their starts count from 0, and their columns over all ranks.
  static Poisson a;
  static int32_t starts[ELEMENTS + 1];
  assemble(&a, 0);
  const int first = rank * ELEMENTS / size, elements = (rank + 1) * ELEMENTS / size - first;
  const int before = a.row_starts[first];
  for (int k = 0; k <= elements; k++) starts[k] = a.row_starts[first + k] - before;

  dgmg_matrix *matrix;
  dgmg_elements *blocks;
  dgmg_solver *solver;
  DGMG(dgmg_matrix_create_distributed(&matrix, MPI_Comm_c2f(MPI_COMM_WORLD), elements, SIZE, starts[elements],
                                      starts, a.columns + before, *a.values[before], 0, NULL, NULL));
  DGMG(dgmg_elements_create(&blocks, SIZE));
  DGMG(dgmg_solver_create(&solver, matrix, blocks, NULL));

  static double b[ROWS], x[ROWS];
  for (int row = 0; row < ROWS; row++) b[row] = 1;
  double *own_b = b + SIZE * first, *own_x = x + SIZE * first;
  // A mistake on one rank is the result on all.
  if (dgmg_solver_solve(solver, SIZE * elements, 1, rank == size - 1 ? NULL : own_b, own_x, 0) != DGMG_BAD_INPUT ||
      !strstr(dgmg_last_error(), "b is a null pointer"))
    return 1;
  DGMG(dgmg_solver_solve(solver, SIZE * elements, 1, own_b, own_x, DGMG_ZERO_GUESS));

  MPI_Allreduce(MPI_IN_PLACE, x, ROWS, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  if (rank == 0) verify(&a, b, x);
  dgmg_solver_destroy(solver);
  dgmg_elements_destroy(blocks);
  dgmg_matrix_destroy(matrix);
  return MPI_Finalize();
}
