// A program whose matrix and vectors are on the GPU, with a context and a stream of its own.
#include <cuda.h>

#include "poisson.h"

#define CUDA(call) ((call) == CUDA_SUCCESS ? (void)0 : (fputs(#call " has failed\n", stderr), exit(1)))

static Poisson a;
static double b[ROWS], x[ROWS];
static CUstream stream;

static void *upload(const void *source, size_t bytes) {
  CUdeviceptr address;
  CUDA(cuMemAlloc(&address, bytes));
  CUDA(cuMemcpyHtoDAsync(address, source, bytes, stream));
  return (void *)address;
}

int main(void) {
  CUdevice device;
  CUcontext context;
  CUDA(cuInit(0));
  CUDA(cuDeviceGet(&device, 0));
#if CUDA_VERSION >= 13000
  CUDA(cuCtxCreate(&context, NULL, 0, device));
#else
  CUDA(cuCtxCreate(&context, 0, device));
#endif
  CUDA(cuStreamCreate(&stream, CU_STREAM_NON_BLOCKING));

  assemble(&a, 0);
  for (int row = 0; row < ROWS; row++) b[row] = 1;
  void *starts = upload(a.row_starts, sizeof a.row_starts), *columns = upload(a.columns, sizeof a.columns);
  void *values = upload(a.values, sizeof a.values), *device_b = upload(b, sizeof b), *device_x = upload(x, sizeof x);

  dgmg_config *config;
  dgmg_matrix *matrix;
  dgmg_elements *elements;
  dgmg_solver *solver;
  DGMG(dgmg_config_create(&config));
  DGMG(dgmg_config_set_context(config, context)); // not needed with the CUDA runtime's context
  DGMG(dgmg_matrix_create_from_device(&matrix, ELEMENTS, SIZE, BLOCKS, starts, columns, values, 0, config, stream));
  DGMG(dgmg_elements_create(&elements, SIZE));
  DGMG(dgmg_solver_create(&solver, matrix, elements, config));
  dgmg_elements_destroy(elements);
  dgmg_matrix_destroy(matrix);
  dgmg_config_destroy(config);

  // One cycle, as a Krylov method of your own would ask for it; and a whole solve from there.
  DGMG(dgmg_solver_apply_on_device(solver, ROWS, device_b, device_x, stream));
  DGMG(dgmg_solver_solve_on_device(solver, ROWS, 1, device_b, device_x, 0, stream));
  CUDA(cuMemcpyDtoHAsync(x, (CUdeviceptr)device_x, sizeof x, stream));
  CUDA(cuStreamSynchronize(stream));
  verify(&a, b, x);

  dgmg_solver_destroy(solver);
  void *all[] = {starts, columns, values, device_b, device_x};
  for (int k = 0; k < 5; k++) CUDA(cuMemFree((CUdeviceptr)all[k]));
  CUDA(cuStreamDestroy(stream));
  CUDA(cuCtxDestroy(context));
  return 0;
}
