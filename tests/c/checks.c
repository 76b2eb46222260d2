// The C interface as a program meets it, on the simulated device: its refusals, its callbacks, and
// what it leaves behind. The argument is a path for a saved setup.
#include <cuda.h>
#include <malloc.h>
#include <pthread.h>
#include <string.h>

#define SIDE 6
#include "../../examples/c/poisson.h"

#define CHECK(condition) \
  ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, dgmg_last_error()), exit(1)))
#define FAILS(call, status, words) CHECK((call) == (status) && strstr(dgmg_last_error(), words))
#define REFUSED(call, words) FAILS(call, DGMG_BAD_INPUT, words)

static Poisson a;
static double b[2 * ROWS], x[2 * ROWS];
static dgmg_matrix *matrix;
static dgmg_elements *elements;
static dgmg_config *config;
static pthread_t home;

static dgmg_solver *create(const dgmg_matrix *source, const char *backend) {
  dgmg_solver *solver;
  DGMG(dgmg_config_set(config, "backend", backend));
  DGMG(dgmg_solver_create(&solver, source, elements, config));
  return solver;
}

static void null_pointers(void) {
  dgmg_solver *solver = create(matrix, "cpu"), *other = solver;
  dgmg_matrix *refused;
  dgmg_elements *mixed;
  const char *null = "null pointer";
  REFUSED(dgmg_config_create(NULL), null);
  REFUSED(dgmg_config_set(NULL, "tol", "1"), null);
  REFUSED(dgmg_config_set(config, NULL, "1"), null);
  REFUSED(dgmg_config_set(config, "tol", NULL), null);
  REFUSED(dgmg_config_set_context(NULL, NULL), null);
  REFUSED(dgmg_elements_create(NULL, 1), null);
  REFUSED(dgmg_elements_create_mixed(&mixed, 1, NULL), null);
  REFUSED(dgmg_elements_set_graph(NULL, 0, NULL, 0), null);
  REFUSED(dgmg_elements_set_graph(elements, 1, NULL, 0), null);
  REFUSED(dgmg_elements_set_near_null(elements, ROWS, 1, NULL), null);
  REFUSED(dgmg_matrix_create(NULL, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, b, 0), null);
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS, NULL, a.columns, **a.values, 0), null);
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS, a.row_starts, NULL, **a.values, 0), null);
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, NULL, 0), null);
  REFUSED(dgmg_matrix_create_from_device(&refused, 1, 1, 1, NULL, NULL, NULL, 0, NULL, NULL), null);
  REFUSED(dgmg_matrix_create_operator(&refused, ROWS, NULL, NULL, 0, NULL, 0), null);
  REFUSED(dgmg_matrix_read(&refused, NULL), null);
  REFUSED(dgmg_matrix_rows(matrix, NULL), null);
  REFUSED(dgmg_solver_create(&other, NULL, elements, NULL), null);
  CHECK(other == NULL);
  REFUSED(dgmg_solver_create(&other, matrix, NULL, NULL), null);
  REFUSED(dgmg_solver_load(&other, NULL, matrix, elements, NULL), null);
  REFUSED(dgmg_solver_save(solver, NULL), null);
  REFUSED(dgmg_solver_update(solver, NULL, DGMG_KEEP_NOTHING), null);
  REFUSED(dgmg_solver_set_tolerances(NULL, 1, 0, 1), null);
  REFUSED(dgmg_solver_set_monitor(NULL, NULL, NULL), null);
  REFUSED(dgmg_solver_solve(NULL, ROWS, 1, b, x, 0), null);
  REFUSED(dgmg_solver_solve(solver, ROWS, 1, NULL, x, 0), null);
  REFUSED(dgmg_solver_apply(solver, ROWS, b, NULL), null);
  REFUSED(dgmg_solver_report(NULL, 0, NULL, NULL, NULL), null);
  REFUSED(dgmg_solver_describe(solver, NULL), null);
  dgmg_solver_destroy(solver);
  dgmg_solver_destroy(NULL), dgmg_matrix_destroy(NULL), dgmg_elements_destroy(NULL), dgmg_config_destroy(NULL);
}

static void wrong_arguments(void) {
  dgmg_solver *solver = create(matrix, "cuda");
  dgmg_matrix *refused;
  const double *values = **a.values;
  REFUSED(dgmg_config_set(config, "tolerance", "1"), "unknown field");
  REFUSED(dgmg_matrix_create(&refused, -1, SIZE, BLOCKS, a.row_starts, a.columns, values, 0), "block_rows is -1");
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS - 1, a.row_starts, a.columns, values, 0), "row starts");
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, values, DGMG_ONE_BASED), "from 1");
  REFUSED(dgmg_matrix_create(&refused, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, values, DGMG_ON_DEVICE), "flags");
  REFUSED(dgmg_matrix_create_from_device(&refused, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, values, 0, NULL, NULL),
          "host pointer");
  REFUSED(dgmg_matrix_read(&refused, "absent.npz"), "absent.npz");
  REFUSED(dgmg_solver_solve(solver, ROWS - 1, 1, b, x, 0), "rows is 143");
  REFUSED(dgmg_solver_solve(solver, ROWS, 0, b, x, 0), "count is 0");
  REFUSED(dgmg_solver_solve(solver, ROWS, INT64_MAX, b, x, 0), "cannot have");
  REFUSED(dgmg_solver_apply(solver, ROWS, x, x + 1), "overlap");
  REFUSED(dgmg_solver_solve_on_device(solver, ROWS, 1, b, x, 0, NULL), "host pointer");
  REFUSED(dgmg_solver_apply_on_device(solver, ROWS, b, x, NULL), "host pointer");
  REFUSED(dgmg_solver_apply_on_device(solver, ROWS, NULL, NULL, NULL), "null pointer");
  REFUSED(dgmg_solver_update(solver, matrix, 7), "keep is 7");
  REFUSED(dgmg_solver_report(solver, 0, NULL, NULL, NULL), "had 0");
  dgmg_solver_destroy(solver);
  DGMG(dgmg_config_set(config, "device", "9"));
  FAILS(dgmg_solver_create(&solver, matrix, elements, config), DGMG_RESOURCE_FAILURE, "no GPU 9");
  DGMG(dgmg_config_set(config, "device", "0"));
}

static void wide_indices_and_files(const char *path) {
  static int64_t starts[ELEMENTS + 1], columns[BLOCKS];
  for (int k = 0; k <= ELEMENTS; k++) starts[k] = a.row_starts[k];
  for (int k = 0; k < BLOCKS; k++) columns[k] = a.columns[k];
  dgmg_solver *solver = create(matrix, "cuda");
  DGMG(dgmg_solver_save(solver, path));
  dgmg_solver_destroy(solver);
  for (uint32_t flags = 0; flags <= (DGMG_STARTS_64 | DGMG_COLUMNS_64); flags++) {
    dgmg_matrix *copy;
    DGMG(dgmg_matrix_create(&copy, ELEMENTS, SIZE, BLOCKS, flags & DGMG_STARTS_64 ? (void *)starts : a.row_starts,
                            flags & DGMG_COLUMNS_64 ? (void *)columns : a.columns, **a.values, flags));
    DGMG(dgmg_solver_load(&solver, path, copy, elements, NULL)); // for the same matrix alone
    dgmg_solver_destroy(solver);
    dgmg_matrix_destroy(copy);
  }
}

static void maps_and_null_spaces(void) {
  static int32_t map[ROWS];
  dgmg_elements *mapped;
  dgmg_solver *solver;
  for (int row = 0; row < ROWS; row++) map[row] = ELEMENTS - row / SIZE;
  DGMG(dgmg_elements_create_mapped(&mapped, ROWS, map, DGMG_ONE_BASED));
  DGMG(dgmg_solver_create(&solver, matrix, mapped, NULL));
  DGMG(dgmg_solver_solve(solver, ROWS, 1, b, x, DGMG_ZERO_GUESS));
  verify(&a, b, x);
  dgmg_solver_destroy(solver);
  DGMG(dgmg_elements_set_null_space(mapped, ROWS, 1, b));
  REFUSED(dgmg_solver_create(&solver, matrix, mapped, NULL), "does not map null vector 0 to zero");
  dgmg_elements_destroy(mapped);
}

static int32_t on_host(void *calls_left, const double *input, double *output, void *stream) {
  CHECK(pthread_equal(pthread_self(), home) && !stream);
  multiply(&a, input, output);
  return (*(int *)calls_left)-- > 0 ? 0 : 42;
}

static int32_t on_device(void *calls_left, const double *input, double *output, void *stream) {
  double host[2][ROWS];
  CHECK(cuMemcpyDtoHAsync(host[0], (CUdeviceptr)input, sizeof host[0], stream) == CUDA_SUCCESS);
  const int32_t status = on_host(calls_left, host[0], host[1], NULL);
  CHECK(cuMemcpyHtoDAsync((CUdeviceptr)output, host[1], sizeof host[1], stream) == CUDA_SUCCESS);
  return status;
}

static int32_t stop_the_second(void *solver, int64_t right_hand_side, int64_t iteration, double residual) {
  CHECK(pthread_equal(pthread_self(), home) && residual > 0);
  REFUSED(dgmg_solver_apply(solver, ROWS, b, x), "in use");
  return right_hand_side == 1 && iteration == 2;
}

static void callbacks(void) {
  static int32_t pairs[BLOCKS][2];
  for (int row = 0; row < ELEMENTS; row++)
    for (int k = a.row_starts[row]; k < a.row_starts[row + 1]; k++) pairs[k][0] = row + 1, pairs[k][1] = a.columns[k] + 1;
  DGMG(dgmg_elements_set_graph(elements, BLOCKS, *pairs, DGMG_ONE_BASED));
  for (int device = 0; device < 2; device++) {
    int calls_left = 10000;
    int32_t converged;
    int64_t iterations;
    dgmg_matrix *callback;
    DGMG(dgmg_matrix_create_operator(&callback, ROWS, device ? on_device : on_host, &calls_left, 0, NULL,
                                     device ? DGMG_ON_DEVICE : 0));
    dgmg_solver *solver = create(callback, "auto");
    DGMG(dgmg_solver_update(solver, callback, DGMG_KEEP_COARSE_SPACES));
    dgmg_matrix_destroy(callback);
    DGMG(dgmg_solver_set_monitor(solver, stop_the_second, solver));
    FAILS(dgmg_solver_solve(solver, ROWS, 2, b, x, DGMG_ZERO_GUESS), DGMG_NOT_CONVERGED, "has stopped");
    verify(&a, b, x);
    DGMG(dgmg_solver_report(solver, 1, &converged, &iterations, NULL));
    CHECK(!converged && iterations == 2);
    DGMG(dgmg_solver_set_tolerances(solver, 0, 1e9, 5));
    DGMG(dgmg_solver_solve(solver, ROWS, 2, b, x, 0));
    calls_left = 0;
    FAILS(dgmg_solver_apply(solver, ROWS, b, x), DGMG_CALLBACK_FAILED, "returned 42");
    dgmg_solver_destroy(solver);
  }
}

static long heap_bytes(void) { return (long)(mallinfo2().uordblks + mallinfo2().hblkhd); }

// With every handle, and METIS's own allocations. tests/device.rs does the same for the device.
static void a_thousand_rounds(void) {
  // A leak shows in every hundred rounds, unlike the buffer that a thread gets at its first dense product.
  long before = 0, growth = 1L << 30;
  for (int round = -50; round < 1000; round++) {
    dgmg_config *new_config;
    dgmg_matrix *new_matrix;
    dgmg_elements *new_elements;
    dgmg_solver *solver;
    const char *text;
    if (round % 100 == 0) before = heap_bytes();
    DGMG(dgmg_config_create(&new_config));
    DGMG(dgmg_config_set(new_config, "backend", "cpu"));
    DGMG(dgmg_config_set(new_config, "coarsest-rows", "50"));
    DGMG(dgmg_config_set(new_config, "method", round % 2 ? "asa" : "auto"));
    DGMG(dgmg_matrix_create(&new_matrix, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, **a.values, 0));
    DGMG(dgmg_elements_create(&new_elements, SIZE));
    DGMG(dgmg_solver_create(&solver, new_matrix, new_elements, new_config));
    DGMG(dgmg_solver_solve(solver, ROWS, 1, b, x, DGMG_ZERO_GUESS));
    DGMG(dgmg_solver_describe(solver, &text));
    REFUSED(dgmg_solver_apply(solver, 1, b, x), "rows is 1");
    dgmg_solver_destroy(solver), dgmg_elements_destroy(new_elements);
    dgmg_matrix_destroy(new_matrix), dgmg_config_destroy(new_config);
    if (round % 100 == 99 && heap_bytes() - before < growth) growth = heap_bytes() - before;
  }
  printf("the heap has grown by %ld bytes\n", growth);
  CHECK(growth < 1600); // a leak in every other round, at malloc's least size of 32
}

int main(int count, char **words) {
  CHECK(count == 2 && strlen(dgmg_version()) >= 5);
  home = pthread_self();
  assemble(&a, 0);
  for (int row = 0; row < 2 * ROWS; row++) b[row] = 1;
  DGMG(dgmg_matrix_create(&matrix, ELEMENTS, SIZE, BLOCKS, a.row_starts, a.columns, **a.values, 0));
  DGMG(dgmg_elements_create(&elements, SIZE));
  DGMG(dgmg_config_create(&config));
  DGMG(dgmg_config_set(config, "coarsest-rows", "50"));
  a_thousand_rounds();
  null_pointers();
  wrong_arguments();
  wide_indices_and_files(words[1]);
  maps_and_null_spaces();
  callbacks();
  return 0;
}
