/* Solves a system that peers.py has written, with PETSc and the options that follow:
 *
 *   petsc_peer FOLDER ROWS BLOCK_SIZE [-blocked] [OPTIONS]
 *
 * Each rank takes whole blocks of rows; -blocked stores them as blocks too. The solution goes into
 * FOLDER/x, and the iterations and times are printed as JSON. */
#include <petscksp.h>

static const char *folder;

/* Reads or writes `count` items of a file, from the item `first` on. */
static void transfer(const char *name, void *items, size_t size, long first, size_t count, int writes) {
  char path[PETSC_MAX_PATH_LEN];
  snprintf(path, sizeof path, "%s/%s", folder, name);
  FILE *file = fopen(path, "r+b");
  if (!file || fseek(file, first * (long)size, SEEK_SET) ||
      (writes ? fwrite(items, size, count, file) : fread(items, size, count, file)) != count ||
      fclose(file)) {
    perror(path);
    MPI_Abort(MPI_COMM_WORLD, 1);
  }
}

static void *load(const char *name, size_t size, long first, size_t count) {
  void *items = malloc(size * count);
  transfer(name, items, size, first, count, 0);
  return items;
}

static PetscErrorCode load_matrix(int first, int count, int block_size, Mat *matrix) {
  PetscBool blocked;
  PetscCall(PetscOptionsHasName(NULL, NULL, "-blocked", &blocked));
  int *starts = load("starts", sizeof(int), first, count + 1);
  const int before = starts[0], entries = starts[count] - before;
  for (int row = 0; row <= count; row++) starts[row] -= before;
  int *columns = load("columns", sizeof(int), before, entries);
  double *values = load("values", sizeof(double), before, entries);

  PetscCall(MatCreate(PETSC_COMM_WORLD, matrix));
  PetscCall(MatSetSizes(*matrix, count, count, PETSC_DETERMINE, PETSC_DETERMINE));
  PetscCall(MatSetBlockSize(*matrix, blocked ? block_size : 1));
  PetscCall(MatSetType(*matrix, MATAIJ));
  PetscCall(MatSeqAIJSetPreallocationCSR(*matrix, starts, columns, values));
  PetscCall(MatMPIAIJSetPreallocationCSR(*matrix, starts, columns, values));
  if (blocked) PetscCall(MatConvert(*matrix, MATBAIJ, MAT_INPLACE_MATRIX, matrix));
  return 0;
}

static PetscErrorCode load_vector(const char *name, int first, int count, Vec *vector) {
  const double *values = load(name, sizeof(double), first, count);
  return VecCreateMPIWithArray(PETSC_COMM_WORLD, 1, count, PETSC_DECIDE, values, vector);
}

static double now(void) {
  MPI_Barrier(PETSC_COMM_WORLD);
  return MPI_Wtime();
}

int main(int argc, char **argv) {
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  folder = argv[1];
  int rank, ranks;
  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  MPI_Comm_size(PETSC_COMM_WORLD, &ranks);
  const long block_size = atol(argv[3]), blocks = atol(argv[2]) / block_size;
  const int first = blocks * rank / ranks * block_size;
  const int count = blocks * (rank + 1) / ranks * block_size - first;

  Mat matrix;
  Vec b, x, constant;
  MatNullSpace near_null;
  PetscCall(load_matrix(first, count, block_size, &matrix));
  PetscCall(load_vector("rhs", first, count, &b));
  PetscCall(load_vector("x", first, count, &x));
  PetscCall(load_vector("constant", first, count, &constant));
  PetscCall(VecNormalize(constant, NULL));
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_FALSE, 1, &constant, &near_null));
  PetscCall(MatSetNearNullSpace(matrix, near_null));

  KSP solver;
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &solver));
  PetscCall(KSPSetOperators(solver, matrix, matrix));
  PetscCall(KSPSetFromOptions(solver));
  const double start = now();
  PetscCall(KSPSetUp(solver));
  PetscCall(KSPSetUpOnBlocks(solver));
  const double set_up = now();
  PetscCall(KSPSolve(solver, b, x));
  const double solved = now();

  PetscInt iterations;
  double *solution;
  PetscCall(KSPGetIterationNumber(solver, &iterations));
  PetscCall(VecGetArray(x, &solution));
  transfer("x", solution, sizeof(double), first, count, 1);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD,
                        "{\"iterations\": %d, \"setup_seconds\": %f, \"solve_seconds\": %f}\n",
                        (int)iterations, set_up - start, solved - set_up));
  return PetscFinalize();
}
