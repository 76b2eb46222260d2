/* The C interface of dgmg, a multigrid solver for discontinuous Galerkin systems.
 *
 * Every call that can fail returns a dgmg_status, and dgmg_last_error() then tells why. Arrays are
 * read during the call alone, and a solver needs none of the handles that it was made from. Pointers
 * may be null only where that is said. A handle may be used from any thread, one at a time.
 *
 * Generated from c/src by `DGMG_WRITE_HEADER=1 cargo test -p dgmg-c`. */

#ifndef DGMG_H
#define DGMG_H

#include <stdint.h>

// Flag: the row starts have 64 bits, and not 32.
#define DGMG_STARTS_64 1

// Flag: the column indices have 64 bits, and not 32.
#define DGMG_COLUMNS_64 2

// Flag: indices count from 1.
#define DGMG_ONE_BASED 4

// Flag: each block is stored column by column, and not row by row.
#define DGMG_COLUMN_MAJOR 8

// Flag: the product takes device pointers, or the arrays of a distributed matrix are such.
#define DGMG_ON_DEVICE 16

// Flag: start from zero, and do not read x.
#define DGMG_ZERO_GUESS 32

// An update keeps the whole preconditioner.
#define DGMG_KEEP_PRECONDITIONER 0

// An update keeps the coarse spaces, and computes their operators again.
#define DGMG_KEEP_COARSE_SPACES 1

// An update builds all anew.
#define DGMG_KEEP_NOTHING 2

// The parameters of a solver. None is needed.
typedef struct dgmg_config dgmg_config;

// How the unknowns belong to elements. Without a map, those of one element must be adjacent.
typedef struct dgmg_elements dgmg_elements;

// A square matrix: stored, known by its product, or distributed over MPI ranks.
typedef struct dgmg_matrix dgmg_matrix;

// A multigrid hierarchy on its backend. Separate solvers may work on separate threads at once.
typedef struct dgmg_solver dgmg_solver;

// How a call has ended. Later releases may add values.
typedef int32_t dgmg_status;

// Sets all of y to A x, and returns 0; anything else ends the solver's call. It runs on the thread
// of that call. With DGMG_ON_DEVICE the solver's context is current, x and y are device pointers,
// and the work must go on the CUstream stream; there is no need to wait for it.
typedef int32_t (*dgmg_product)(void *user, const double *x, double *y, void *stream);

// Hears of each iteration, on the thread of the solve. Anything but 0 ends the solve of that
// right-hand side with its latest iterate.
typedef int32_t (*dgmg_monitor)(void *user,
                                int64_t right_hand_side,
                                int64_t iteration,
                                double relative_residual);

// Success.
#define DGMG_OK 0

// A solve has ended without reaching its tolerance. Its best iterate is in x.
#define DGMG_NOT_CONVERGED 1

// An argument, a parameter, the matrix or a file cannot be used.
#define DGMG_BAD_INPUT 2

// The device or another resource is missing, has failed or is too small.
#define DGMG_RESOURCE_FAILURE 3

// Your product has returned an error.
#define DGMG_CALLBACK_FAILED 4

// A fault of dgmg's own. A solver that gave it can only be destroyed.
#define DGMG_INTERNAL_ERROR 5

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The release, such as "0.1.0".
const char *dgmg_version(void);

// The key of the parameter with this index, from 0, or null if there are fewer. Unless help is null,
// it gets a line about the parameter. Both texts last for ever.
const char *dgmg_parameter(int32_t index,
                           const char **help);

// Makes a configuration with no parameter set.
dgmg_status dgmg_config_create(dgmg_config **config);

// Sets a parameter as the command's flag of that name would: ("tol", "1e-10"),
// ("backend", "cuda"). Its range is checked when a solver is made.
dgmg_status dgmg_config_set(dgmg_config *config, const char *key, const char *value);

// Solves in this CUcontext, which must outlive the solvers. Null stands for the default: the
// primary context of the GPU with the number "device", which the CUDA runtime uses too.
dgmg_status dgmg_config_set_context(dgmg_config *config, void *context);

// Frees a configuration. Null is allowed.
void dgmg_config_destroy(dgmg_config *config);

// Every element has block_size unknowns. With 0, they are detected from the pattern.
dgmg_status dgmg_elements_create(dgmg_elements **elements, int32_t block_size);

// Each of count elements has its own number of unknowns.
dgmg_status dgmg_elements_create_mixed(dgmg_elements **elements,
                                       int64_t count,
                                       const int32_t *sizes);

// Gives the element of each of rows unknowns, which may then come in any order. It is not for an
// operator. Takes DGMG_ONE_BASED.
dgmg_status dgmg_elements_create_mapped(dgmg_elements **elements,
                                        int64_t rows,
                                        const int32_t *map,
                                        uint32_t flags);

// Adds the graph: count pairs of elements, as 2 * count numbers, each pair in either order or
// both. An operator needs every pair that it couples. Takes DGMG_ONE_BASED.
dgmg_status dgmg_elements_set_graph(dgmg_elements *elements,
                                    int64_t count,
                                    const int32_t *pairs,
                                    uint32_t flags);

// Adds count vectors, one after the other, that the matrix nearly maps to zero, for the methods
// asa and sa.
dgmg_status dgmg_elements_set_near_null(dgmg_elements *elements,
                                        int64_t rows,
                                        int32_t count,
                                        const double *vectors);

// Adds count vectors, one after the other, that a singular matrix maps to zero. Solutions then
// have no part along them, and an inconsistent right-hand side is known at once.
dgmg_status dgmg_elements_set_null_space(dgmg_elements *elements,
                                         int64_t rows,
                                         int32_t count,
                                         const double *vectors);

// Frees the elements. Null is allowed.
void dgmg_elements_destroy(dgmg_elements *elements);

// Copies a matrix in block CSR form: block_rows + 1 row starts, and for each of the blocks a
// column index and block_size * block_size values. With block_size 1 that is plain CSR, whatever
// the size of the elements. Columns may come in any order, and repeated ones are added up.
// Takes DGMG_STARTS_64, DGMG_COLUMNS_64, DGMG_ONE_BASED and DGMG_COLUMN_MAJOR.
dgmg_status dgmg_matrix_create(dgmg_matrix **matrix,
                               int64_t block_rows,
                               int32_t block_size,
                               int64_t blocks,
                               const void *row_starts,
                               const void *columns,
                               const double *values,
                               uint32_t flags);

// Like dgmg_matrix_create, from device pointers. It waits for the CUstream stream and copies the
// arrays within the device, where a solver then sets up. config, for the context, and stream may be
// null. The context must outlive the matrix.
dgmg_status dgmg_matrix_create_from_device(dgmg_matrix **matrix,
                                           int64_t block_rows,
                                           int32_t block_size,
                                           int64_t blocks,
                                           const void *row_starts,
                                           const void *columns,
                                           const double *values,
                                           uint32_t flags,
                                           const dgmg_config *config,
                                           void *stream);

// Copies the rows of this rank's elements, of which there may be none. communicator is
// MPI_Comm_c2f(comm), and is duplicated. The rows of rank 0 come first in the whole matrix, then
// those of rank 1, and so on; the columns count in the whole matrix. Takes the flags of
// dgmg_matrix_create, and DGMG_ON_DEVICE; only that uses config and stream, which may be null.
//
// All ranks make this call, and every later one that creates, updates, solves with or applies a
// solver of the matrix. Each gives its own elements and rows; all get the same status and error.
dgmg_status dgmg_matrix_create_distributed(dgmg_matrix **matrix,
                                           int32_t communicator,
                                           int64_t block_rows,
                                           int32_t block_size,
                                           int64_t blocks,
                                           const void *row_starts,
                                           const void *columns,
                                           const double *values,
                                           uint32_t flags,
                                           const dgmg_config *config,
                                           void *stream);

// A matrix that is only applied. product and user must last as long as the solvers that use it.
// diagonal may be null, or hold on the host the diagonal blocks of the elements, each row by row,
// diagonal_length numbers in all; setup then needs fewer products. Takes DGMG_ON_DEVICE.
dgmg_status dgmg_matrix_create_operator(dgmg_matrix **matrix,
                                        int64_t rows,
                                        dgmg_product product,
                                        void *user,
                                        int64_t diagonal_length,
                                        const double *diagonal,
                                        uint32_t flags);

// Reads a real matrix from any file that the command takes.
dgmg_status dgmg_matrix_read(dgmg_matrix **matrix, const char *path);

// Like dgmg_matrix_read, for a triangular matrix that may be half of a symmetric one. It is mirrored
// if mirror is not 0, and otherwise taken as it is.
dgmg_status dgmg_matrix_read_triangle(dgmg_matrix **matrix,
                                      const char *path,
                                      int32_t mirror);

// Gives the number of scalar rows; of a distributed matrix, those of this rank.
dgmg_status dgmg_matrix_rows(const dgmg_matrix *matrix, int64_t *rows);

// Frees a matrix. Null is allowed.
void dgmg_matrix_destroy(dgmg_matrix *matrix);

// Sets up a solver for the matrix. config may be null.
dgmg_status dgmg_solver_create(dgmg_solver **solver,
                               const dgmg_matrix *matrix,
                               const dgmg_elements *elements,
                               const dgmg_config *config);

// Like dgmg_solver_create, from a saved setup, which must be for this matrix.
dgmg_status dgmg_solver_load(dgmg_solver **solver,
                             const char *path,
                             const dgmg_matrix *matrix,
                             const dgmg_elements *elements,
                             const dgmg_config *config);

// Writes the setup, for either backend. The file appears whole or not at all.
dgmg_status dgmg_solver_save(const dgmg_solver *solver, const char *path);

// Takes new values on the same elements. keep is one of DGMG_KEEP_*.
dgmg_status dgmg_solver_update(const dgmg_solver *solver, const dgmg_matrix *matrix, int32_t keep);

// Later solves end once |b - A x| <= max(tol |b|, abs_tol), or after max_iter iterations.
dgmg_status dgmg_solver_set_tolerances(const dgmg_solver *solver,
                                       double tol,
                                       double abs_tol,
                                       int64_t max_iter);

// Later solves call monitor with user, for as long as it is set. Null sets none.
dgmg_status dgmg_solver_set_monitor(const dgmg_solver *solver, dgmg_monitor monitor, void *user);

// Solves A x = b for count right-hand sides, which lie one after the other. On entry x holds the
// initial guesses. DGMG_OK means that every true residual is within the tolerance.
// Takes DGMG_ZERO_GUESS.
dgmg_status dgmg_solver_solve(const dgmg_solver *solver,
                              int64_t rows,
                              int64_t count,
                              const double *b,
                              double *x,
                              uint32_t flags);

// Like dgmg_solver_solve, on device pointers, and on a CUstream or cudaStream_t of the solver's
// context; null is the legacy default stream. The last copy into x may still be on the stream when
// this returns.
dgmg_status dgmg_solver_solve_on_device(const dgmg_solver *solver,
                                        int64_t rows,
                                        int64_t count,
                                        const double *b,
                                        double *x,
                                        uint32_t flags,
                                        void *stream);

// Applies the preconditioner: sets z to one cycle on A z = r from zero.
dgmg_status dgmg_solver_apply(const dgmg_solver *solver, int64_t rows, const double *r, double *z);

// Like dgmg_solver_apply, on device pointers, which may be equal. It only puts work on the stream:
// nothing is allocated, copied to or from the host, or waited for, except for the halos of a
// distributed matrix.
dgmg_status dgmg_solver_apply_on_device(const dgmg_solver *solver,
                                        int64_t rows,
                                        const double *r,
                                        double *z,
                                        void *stream);

// Tells how the latest solve went for the right-hand side with this number, from 0: 1 or 0, the
// iterations, and the true |b - A x| / |b|. Each of the three pointers may be null.
dgmg_status dgmg_solver_report(const dgmg_solver *solver,
                               int64_t right_hand_side,
                               int32_t *converged,
                               int64_t *iterations,
                               double *relative_residual);

// Gives what setup chose and the level table, for a person. The text lasts until the next call of
// this function on the solver.
dgmg_status dgmg_solver_describe(const dgmg_solver *solver, const char **text);

// Waits for the solver's work on the device, and frees all that it holds. Null is allowed.
void dgmg_solver_destroy(dgmg_solver *solver);

// Why the latest call of this thread that did not return DGMG_OK did so. It is never null, and
// lasts until the next such call.
const char *dgmg_last_error(void);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* DGMG_H */
