// Preloaded, this makes MPI take the simulated device's pointers, as a CUDA-aware one would. It also
// ends the program if MPI is called from a thread that it does not allow, and tells what it has carried.
#define _GNU_SOURCE
#include <assert.h>
#include <cuda.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static struct Copy {
  MPI_Request request;
  char *host;
  CUdeviceptr target; // zero for a send
  int bytes;
} copies[64];
static int device_messages, reductions;

int MPIX_Query_cuda_support(void) { return 1; }

static void check_thread(void) {
  int level;
  MPI_Query_thread(&level);
  assert(level >= MPI_THREAD_SERIALIZED || gettid() == getpid());
}

// A free copy if the buffer is on the device.
static struct Copy *stage(const void *buffer, int bytes) {
  check_thread();
  CUpointer_attribute attribute = CU_POINTER_ATTRIBUTE_MEMORY_TYPE;
  unsigned type = 0;
  cuPointerGetAttributes(1, &attribute, (void *[]){&type}, (CUdeviceptr)buffer);
  if (type != CU_MEMORYTYPE_DEVICE) return NULL;
  struct Copy *copy = copies;
  while (copy->host) copy++;
  device_messages++;
  *copy = (struct Copy){.host = malloc(bytes), .bytes = bytes};
  return copy;
}

int MPI_Isend(const void *buffer, int bytes, MPI_Datatype type, int rank, int tag, MPI_Comm comm,
              MPI_Request *request) {
  struct Copy *copy = stage(buffer, bytes);
  if (copy) assert(cuMemcpyDtoH(copy->host, (CUdeviceptr)buffer, bytes) == CUDA_SUCCESS);
  const int status = PMPI_Isend(copy ? copy->host : buffer, bytes, type, rank, tag, comm, request);
  if (copy) copy->request = *request;
  return status;
}

int MPI_Irecv(void *buffer, int bytes, MPI_Datatype type, int rank, int tag, MPI_Comm comm,
              MPI_Request *request) {
  struct Copy *copy = stage(buffer, bytes);
  const int status = PMPI_Irecv(copy ? copy->host : buffer, bytes, type, rank, tag, comm, request);
  if (copy) copy->request = *request, copy->target = (CUdeviceptr)buffer;
  return status;
}

int MPI_Wait(MPI_Request *request, MPI_Status *details) {
  const MPI_Request awaited = *request;
  const int status = PMPI_Wait(request, details);
  for (struct Copy *copy = copies; copy < copies + 64; copy++) {
    if (!copy->host || copy->request != awaited) continue;
    if (copy->target) assert(cuMemcpyHtoD(copy->target, copy->host, copy->bytes) == CUDA_SUCCESS);
    free(copy->host);
    copy->host = NULL;
    break;
  }
  return status;
}

int MPI_Allreduce(const void *terms, void *sums, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
  check_thread();
  reductions++;
  return PMPI_Allreduce(terms, sums, count, type, op, comm);
}

int MPI_Finalize(void) {
  fprintf(stderr, "%d device messages, %d reductions\n", device_messages, reductions);
  return PMPI_Finalize();
}
