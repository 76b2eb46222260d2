// Preloaded, this makes one of dgmg's reductions fail, by MPI's own check of its arguments.
#include <mpi.h>

int MPI_Allreduce(const void *own, void *all, int count, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
  static int calls;
  return PMPI_Allreduce(own, all, count, type, ++calls == 40 ? MPI_OP_NULL : op, comm);
}
