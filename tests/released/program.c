// This uses all of dgmg.h of release 0.1.0. Run it in a scratch folder, with the path of data/ as
// its argument. ON_DEVICE selects the calls that need a GPU, and ON_RANKS those that need mpirun.
#include <dgmg.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#ifdef ON_DEVICE
#include <cuda.h>
#endif
#ifdef ON_RANKS
#include <mpi.h>
#endif

#define CHECK(condition) \
  ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, dgmg_last_error()), exit(1)))
#define OK(call) CHECK((call) == DGMG_OK)

enum { SIZE = 4, ELEMENTS = 36, ROWS = SIZE * ELEMENTS };
typedef double Dense[ROWS][ROWS];

static Dense poisson;
static double b[2 * ROWS], x[2 * ROWS];
static int32_t starts[ROWS + 1], columns[ROWS * ROWS], faces[4 * ELEMENTS], face_count;
static double values[ROWS * ROWS];
static const char *data;
static dgmg_config *config;
static dgmg_elements *elements;

static const char *in_data(const char *name) {
  static char path[4096];
  snprintf(path, sizeof path, "%s/%s", data, name);
  return path;
}

// The caller's product takes the dense matrix as its user data, and fails without one.
static int32_t multiply(void *user, const double *in, double *out, void *stream) {
  const double *entries = (const double *)user;
  (void)stream;
  for (int i = 0; entries && i < ROWS; i++) {
    out[i] = 0;
    for (int j = 0; j < ROWS; j++) out[i] += entries[i * ROWS + j] * in[j];
  }
  return !entries;
}

static double residual(Dense a, const double *rhs, const double *solution) {
  double product[ROWS], left = 0, whole = 0;
  multiply(a, solution, product, NULL);
  for (int i = 0; i < ROWS; i++) left += pow(rhs[i] - product[i], 2), whole += pow(rhs[i], 2);
  return sqrt(left / whole);
}

// Fills the CSR arrays with the rows from first up to end, and gives the number of entries.
static int32_t compress(Dense a, int first, int end) {
  int32_t count = 0;
  for (int i = first; i < end; starts[++i - first] = count)
    for (int j = 0; j < ROWS; j++)
      if (a[i][j] != 0) columns[count] = j, values[count++] = a[i][j];
  return count;
}

#ifdef ON_DEVICE
static CUstream stream;

static void *upload(const void *source, size_t bytes) {
  CUdeviceptr address;
  CHECK(!cuMemAlloc(&address, bytes) && !cuMemcpyHtoDAsync(address, source, bytes, stream));
  return (void *)address;
}

static void start_device(void) {
  CUcontext context;
  CHECK(!cuInit(0) && !cuDevicePrimaryCtxRetain(&context, 0) && !cuCtxSetCurrent(context));
  CHECK(!cuStreamCreate(&stream, CU_STREAM_NON_BLOCKING));
  OK(dgmg_config_set(config, "backend", "cuda"));
  OK(dgmg_config_set_context(config, NULL));
  OK(dgmg_config_set_context(config, context));
}
#endif

#if defined(ON_RANKS)
static void run(void) {
  int rank, size;
  MPI_Init(NULL, NULL);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  const int first = rank * ELEMENTS / size * SIZE, end = (rank + 1) * ELEMENTS / size * SIZE;
  const int32_t world = MPI_Comm_c2f(MPI_COMM_WORLD), count = compress(poisson, first, end);
  int64_t rows = end - first;
  dgmg_matrix *matrix;
  dgmg_solver *solver;
#ifdef ON_DEVICE
  OK(dgmg_matrix_create_distributed(
      &matrix, world, rows, 1, count, upload(starts, sizeof starts),
      upload(columns, sizeof columns), (double *)upload(values, sizeof values), DGMG_ON_DEVICE,
      config, stream));
#else
  OK(dgmg_matrix_create_distributed(&matrix, world, rows, 1, count, starts, columns, values, 0,
                                    NULL, NULL));
#endif
  OK(dgmg_matrix_rows(matrix, &rows));
  CHECK(size > 1 && rows == end - first);
  OK(dgmg_solver_create(&solver, matrix, elements, config));
  OK(dgmg_solver_update(solver, matrix, DGMG_KEEP_COARSE_SPACES));
  // A mistake on one rank is the result on all.
  CHECK(dgmg_solver_solve(solver, rows, 1, rank ? NULL : b, x + first, 0) == DGMG_BAD_INPUT);
  OK(dgmg_solver_solve(solver, rows, 1, b + first, x + first, DGMG_ZERO_GUESS));
  MPI_Allreduce(MPI_IN_PLACE, x, ROWS, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  CHECK(residual(poisson, b, x) < 1.1e-9);
  dgmg_solver_destroy(solver);
  dgmg_matrix_destroy(matrix);
  MPI_Finalize();
}
#elif defined(ON_DEVICE)
static void download(double *target, const double *source) {
  CHECK(!cuMemcpyDtoHAsync(target, (CUdeviceptr)source, ROWS * sizeof *target, stream));
  CHECK(!cuStreamSynchronize(stream));
}

// A real program would launch a kernel here.
static int32_t multiply_on_device(void *user, const double *in, double *out, void *given) {
  double source[ROWS], target[ROWS];
  return cuMemcpyDtoHAsync(source, (CUdeviceptr)in, sizeof source, (CUstream)given) ||
         cuStreamSynchronize((CUstream)given) || multiply(user, source, target, NULL) ||
         cuMemcpyHtoDAsync((CUdeviceptr)out, target, sizeof target, (CUstream)given);
}

static void run(void) {
  const int32_t count = compress(poisson, 0, ROWS);
  double *device_b = (double *)upload(b, sizeof b), *device_x = (double *)upload(x, sizeof x);
  dgmg_matrix *matrices[2];
  OK(dgmg_matrix_create_from_device(&matrices[0], ROWS, 1, count, upload(starts, sizeof starts),
                                    upload(columns, sizeof columns),
                                    (double *)upload(values, sizeof values), 0, config, stream));
  OK(dgmg_matrix_create_operator(&matrices[1], ROWS, multiply_on_device, poisson, 0, NULL,
                                 DGMG_ON_DEVICE));
  OK(dgmg_elements_set_graph(elements, face_count, faces, 0));
  for (int k = 0; k < 2; k++) {
    dgmg_solver *solver;
    OK(dgmg_solver_create(&solver, matrices[k], elements, config));
    OK(dgmg_solver_apply(solver, ROWS, b, x + ROWS));
    OK(dgmg_solver_apply_on_device(solver, ROWS, device_b, device_x, stream));
    download(x, device_x);
    for (int i = 0; i < ROWS; i++) CHECK(fabs(x[i] - x[ROWS + i]) < 1e-5);
    OK(dgmg_solver_solve_on_device(solver, ROWS, 1, device_b, device_x, DGMG_ZERO_GUESS, stream));
    download(x, device_x);
    CHECK(residual(poisson, b, x) < 1.1e-9);
    dgmg_solver_destroy(solver);
    dgmg_matrix_destroy(matrices[k]);
  }
}
#else
static Dense other;

static dgmg_matrix *stored(Dense a) {
  dgmg_matrix *matrix;
  OK(dgmg_matrix_create(&matrix, ROWS, 1, compress(a, 0, ROWS), starts, columns, values, 0));
  return matrix;
}

// The solver needs the matrix no longer, so this destroys it.
static dgmg_solver *set_up(dgmg_matrix *matrix, const dgmg_elements *blocks) {
  dgmg_solver *solver;
  OK(dgmg_solver_create(&solver, matrix, blocks, config));
  dgmg_matrix_destroy(matrix);
  return solver;
}

static dgmg_solver *solved(dgmg_solver *solver, Dense a, const double *rhs) {
  for (int i = 0; i < ROWS; i++) x[i] = NAN;
  OK(dgmg_solver_solve(solver, ROWS, 1, rhs, x, DGMG_ZERO_GUESS));
  CHECK(residual(a, rhs, x) < 1.1e-9);
  return solver;
}

// Each width of indices, base and order of the blocks must give the same nonsymmetric matrix.
static void layouts(void) {
  static int64_t long_starts[ELEMENTS + 1], long_columns[ELEMENTS * ELEMENTS];
  const uint32_t all[] = {0, DGMG_STARTS_64, DGMG_COLUMNS_64, DGMG_ONE_BASED, DGMG_COLUMN_MAJOR};
  memcpy(other, poisson, sizeof other);
  for (int i = 0; i < ROWS; i += SIZE) other[i][i + 1] += 1;
  for (int k = 0; k < 5; k++) {
    const int base = all[k] == DGMG_ONE_BASED, by_columns = all[k] == DGMG_COLUMN_MAJOR;
    for (int i = 0; i <= ELEMENTS; i++) long_starts[i] = starts[i] = i * ELEMENTS + base;
    for (int i = 0; i < ELEMENTS * ELEMENTS; i++)
      long_columns[i] = columns[i] = i % ELEMENTS + base;
    for (int i = 0; i < ROWS; i++)
      for (int j = 0; j < ROWS; j++) {
        const int within = by_columns ? j % SIZE * SIZE + i % SIZE : i % SIZE * SIZE + j % SIZE;
        values[(i / SIZE * ELEMENTS + j / SIZE) * SIZE * SIZE + within] = other[i][j];
      }
    dgmg_matrix *matrix;
    OK(dgmg_matrix_create(&matrix, ELEMENTS, SIZE, ELEMENTS * ELEMENTS,
                          all[k] == DGMG_STARTS_64 ? (void *)long_starts : (void *)starts,
                          all[k] == DGMG_COLUMNS_64 ? (void *)long_columns : (void *)columns,
                          values, all[k]));
    dgmg_solver_destroy(solved(set_up(matrix, elements), other, b));
  }
}

static void kinds_of_elements(void) {
  int32_t sizes[24], map[ROWS];
  double ones[ROWS], balanced[ROWS], sum = 0;
  for (int i = 0; i < 24; i++) sizes[i] = i % 2 ? SIZE : 2 * SIZE;
  for (int i = 0; i < ROWS; i++) map[i] = i % ELEMENTS + 1, ones[i] = 1, balanced[i] = i % 3 - 1;
  dgmg_elements *detected, *mixed, *mapped;
  OK(dgmg_elements_create(&detected, 0));
  OK(dgmg_elements_create_mixed(&mixed, 24, sizes));
  OK(dgmg_elements_create_mapped(&mapped, ROWS, map, DGMG_ONE_BASED));
  OK(dgmg_elements_set_near_null(mixed, ROWS, 1, ones));
  dgmg_solver_destroy(solved(set_up(stored(poisson), detected), poisson, b));
  dgmg_solver_destroy(solved(set_up(stored(poisson), mixed), poisson, b));
  for (int i = 0; i < ROWS; i++)
    for (int j = 0; j < ROWS; j++)
      other[i][j] = poisson[i % ELEMENTS * SIZE + i / ELEMENTS][j % ELEMENTS * SIZE + j / ELEMENTS];
  dgmg_solver_destroy(solved(set_up(stored(other), mapped), other, b));

  // The Laplacian of the matrix's graph maps the constant to zero.
  for (int i = 0; i < ROWS; i++) {
    for (int j = 0; j < ROWS; j++) other[i][j] = -fabs(poisson[i][j]);
    for (int j = 0; j < ROWS; j++) other[i][i] += fabs(poisson[i][j]);
  }
  OK(dgmg_elements_set_null_space(detected, ROWS, 1, ones));
  dgmg_solver_destroy(solved(set_up(stored(other), detected), other, balanced));
  for (int i = 0; i < ROWS; i++) sum += x[i];
  CHECK(fabs(sum) < 1e-9);
  dgmg_elements_destroy(detected);
  dgmg_elements_destroy(mixed);
  dgmg_elements_destroy(mapped);
}

typedef struct {
  int64_t right_hand_side, iteration;
  double relative_residual;
  int32_t answer;
} Heard;

static int32_t hear(void *user, int64_t right_hand_side, int64_t iteration, double estimate) {
  Heard *heard = (Heard *)user;
  heard->right_hand_side = right_hand_side;
  heard->iteration = iteration;
  heard->relative_residual = estimate;
  return heard->answer;
}

static void solving(void) {
  dgmg_solver *solver = solved(set_up(stored(poisson), elements), poisson, b);
  const dgmg_monitor monitor = hear;
  Heard heard = {0, 0, 1, 0};
  int32_t converged;
  int64_t iterations;
  double reported, energy = 0;
  const char *text;
  OK(dgmg_solver_describe(solver, &text));
  CHECK(*text);

  // The first right-hand side starts from its solution.
  OK(dgmg_solver_set_monitor(solver, monitor, &heard));
  OK(dgmg_solver_solve(solver, ROWS, 2, b, x, 0));
  OK(dgmg_solver_report(solver, 0, NULL, &iterations, NULL));
  CHECK(iterations == 0);
  OK(dgmg_solver_report(solver, 1, &converged, &iterations, &reported));
  CHECK(converged == 1 && fabs(reported - residual(poisson, b + ROWS, x + ROWS)) < 1e-12);
  CHECK(heard.right_hand_side == 1 && heard.iteration == iterations);
  CHECK(reported <= 1e-9 && heard.relative_residual < 1e-8);
  heard.answer = 1;
  CHECK(dgmg_solver_solve(solver, ROWS, 1, b, x, DGMG_ZERO_GUESS) == DGMG_NOT_CONVERGED);
  OK(dgmg_solver_set_monitor(solver, NULL, NULL));

  OK(dgmg_solver_set_tolerances(solver, 1e-12, 0, 2));
  CHECK(dgmg_solver_solve(solver, ROWS, 1, b, x, DGMG_ZERO_GUESS) == DGMG_NOT_CONVERGED);
  OK(dgmg_solver_report(solver, 0, &converged, &iterations, NULL));
  CHECK(converged == 0 && iterations == 2);
  OK(dgmg_solver_set_tolerances(solver, 0, 1e-9, 500));
  OK(dgmg_solver_apply(solved(solver, poisson, b), ROWS, b, x));
  for (int i = 0; i < ROWS; i++) energy += b[i] * x[i];
  CHECK(energy > 0);

  const int32_t depths[] = {DGMG_KEEP_PRECONDITIONER, DGMG_KEEP_COARSE_SPACES, DGMG_KEEP_NOTHING};
  memcpy(other, poisson, sizeof other);
  for (int k = 0; k < 3; k++) {
    for (int i = 0; i < ROWS; i++) other[i][i] += 1;
    dgmg_matrix *next = stored(other);
    OK(dgmg_solver_update(solver, next, depths[k]));
    dgmg_matrix_destroy(next);
    solved(solver, other, b);
  }
  dgmg_solver_destroy(solver);
}

static void operators(void) {
  const dgmg_product product = multiply;
  double diagonal[ROWS * SIZE];
  for (int k = 0; k < ROWS * SIZE; k++)
    diagonal[k] = poisson[k / SIZE][k / (SIZE * SIZE) * SIZE + k % SIZE];
  dgmg_matrix *matrix;
  dgmg_solver *solver;
  OK(dgmg_elements_set_graph(elements, face_count, faces, 0));
  OK(dgmg_matrix_create_operator(&matrix, ROWS, product, poisson, ROWS * SIZE, diagonal, 0));
  dgmg_solver_destroy(solved(set_up(matrix, elements), poisson, b));
  OK(dgmg_matrix_create_operator(&matrix, ROWS, product, NULL, 0, NULL, 0));
  CHECK(dgmg_solver_create(&solver, matrix, elements, config) == DGMG_CALLBACK_FAILED);
  dgmg_matrix_destroy(matrix);
}

static void files_and_failures(void) {
  dgmg_matrix *matrix, *absent;
  dgmg_solver *solver;
  int64_t rows;
  OK(dgmg_matrix_read(&matrix, in_data("poisson.txt")));
  OK(dgmg_matrix_rows(matrix, &rows));
  CHECK(rows == ROWS);
  OK(dgmg_solver_create(&solver, matrix, elements, NULL));
  OK(dgmg_solver_set_tolerances(solver, 1e-9, 0, 500));
  dgmg_solver_destroy(solved(solver, poisson, b));
  OK(dgmg_solver_create(&solver, matrix, elements, config));
  OK(dgmg_solver_save(solver, "setup.dgmg"));
  CHECK(dgmg_solver_solve(solver, ROWS - 1, 1, b, x, 0) == DGMG_BAD_INPUT && *dgmg_last_error());
  dgmg_solver_destroy(solver);
  for (int k = 0; k < 2; k++) {
    OK(dgmg_solver_load(&solver, k ? in_data("asa.dgmg") : "setup.dgmg", matrix, elements, config));
    dgmg_solver_destroy(solved(solver, poisson, b));
  }

  CHECK(dgmg_matrix_read(&absent, "absent.mtx") == DGMG_BAD_INPUT);
  CHECK(dgmg_config_set(config, "no-such-key", "1") == DGMG_BAD_INPUT);
  CHECK(dgmg_solver_create(&solver, NULL, elements, config) == DGMG_BAD_INPUT);
  OK(dgmg_config_set(config, "memory-limit", "1"));
  const dgmg_status status = dgmg_solver_create(&solver, matrix, elements, config);
  CHECK(status == DGMG_RESOURCE_FAILURE && status != DGMG_INTERNAL_ERROR);
  dgmg_matrix_destroy(matrix);
}

static void run(void) {
  layouts();
  kinds_of_elements();
  solving();
  operators();
  files_and_failures();
}
#endif

int main(int count, char **words) {
  int row, column, major, minor;
  double value;
  CHECK(count == 2 && sscanf(dgmg_version(), "%d.%d", &major, &minor) == 2);
  data = words[1];
  FILE *file = fopen(in_data("poisson.txt"), "r");
  CHECK(file);
  while (fscanf(file, "%d %d %lf", &row, &column, &value) == 3)
    poisson[row - 1][column - 1] = value;
  fclose(file);
  for (int i = 0; i < 2 * ROWS; i++) b[i] = 2 + sin(i);
  for (int i = 0; i < ELEMENTS; i++)
    for (int j = 0; j < i; j++)
      if (poisson[SIZE * i][SIZE * j] != 0)
        faces[2 * face_count] = i, faces[2 * face_count++ + 1] = j;

  OK(dgmg_elements_create(&elements, SIZE));
  OK(dgmg_config_create(&config));
  OK(dgmg_config_set(config, "backend", "cpu"));
  OK(dgmg_config_set(config, "method", "asa"));
  OK(dgmg_config_set(config, "candidates", "4"));
  OK(dgmg_config_set(config, "coarsest-rows", "20"));
  OK(dgmg_config_set(config, "tol", "1e-9"));
#ifdef ON_DEVICE
  start_device();
#endif
  run();
  dgmg_config_destroy(config);
  dgmg_elements_destroy(elements);

  // These take null too.
  dgmg_config_destroy(NULL);
  dgmg_elements_destroy(NULL);
  dgmg_matrix_destroy(NULL);
  dgmg_solver_destroy(NULL);
  puts("passed");
  return 0;
}
