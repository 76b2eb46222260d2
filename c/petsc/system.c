#include "system.h"

// This rank's rows as one sequential AIJ matrix, whose columns count in the whole matrix.
static PetscErrorCode local_rows(Mat a, PetscMPIInt ranks, Mat *local) {
  PetscBool is_aij, is_convertible, has_rows;
  Mat aij = a;

  PetscFunctionBegin;
  PetscCall(PetscObjectBaseTypeCompareAny((PetscObject)a, &is_aij, MATSEQAIJ, MATMPIAIJ, ""));
  if (is_aij) {
    PetscCall(PetscObjectReference((PetscObject)a));
  } else {
    PetscCall(PetscObjectTypeCompareAny((PetscObject)a, &is_convertible, MATNEST, MATIS, MATMPISELL, ""));
    PetscCall(MatHasOperation(a, MATOP_GET_ROW, &has_rows));
    // PETSc would convert any other by one product for each column.
    PetscCheck(has_rows || is_convertible, PetscObjectComm((PetscObject)a), PETSC_ERR_SUP,
               "dgmg needs the entries of the matrix; give an assembled one as the second operator");
    PetscCall(MatConvert(a, ranks == 1 ? MATSEQAIJ : MATMPIAIJ, MAT_INITIAL_MATRIX, &aij));
  }
  PetscCall(PetscObjectBaseTypeCompare((PetscObject)aij, MATSEQAIJ, &is_aij));
  if (is_aij) {
    *local = aij;
  } else {
    PetscCall(MatMPIAIJGetLocalMat(aij, MAT_INITIAL_MATRIX, local));
    PetscCall(MatDestroy(&aij));
  }
  PetscFunctionReturn(0);
}

PetscErrorCode copy_matrix(Mat a, dgmg_matrix **matrix, dgmg_status *status) {
  const uint32_t flags = sizeof(PetscInt) == 8 ? DGMG_STARTS_64 | DGMG_COLUMNS_64 : 0;
  const MPI_Comm comm = PetscObjectComm((PetscObject)a);
  const PetscInt *starts, *columns;
  const PetscScalar *values;
  PetscMPIInt ranks;
  PetscInt rows;
  PetscBool done;
  Mat local;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(comm, &ranks));
  PetscCall(local_rows(a, ranks, &local));
  PetscCall(MatSeqAIJGetArrayRead(local, &values));
  PetscCall(MatGetRowIJ(local, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscCheck(done, PETSC_COMM_SELF, PETSC_ERR_SUP, "the matrix does not give its rows");
  if (ranks == 1)
    *status = dgmg_matrix_create(matrix, rows, 1, starts[rows], starts, columns, values, flags);
  else
    *status = dgmg_matrix_create_distributed(matrix, MPI_Comm_c2f(comm), rows, 1, starts[rows], starts,
                                             columns, values, flags, NULL, NULL);
  PetscCall(MatRestoreRowIJ(local, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscCall(MatSeqAIJRestoreArrayRead(local, &values));
  PetscCall(MatDestroy(&local));
  PetscFunctionReturn(0);
}

typedef dgmg_status (*SetVectors)(dgmg_elements *, int64_t, int32_t, const double *);

// Gives the vectors of a space, which may be null, to the elements.
static PetscErrorCode set_space(MatNullSpace space, PetscInt rows, SetVectors set, dgmg_elements *elements) {
  PetscBool has_constant;
  PetscInt count;
  const Vec *vectors;
  double *all;

  PetscFunctionBegin;
  if (!space) PetscFunctionReturn(0);
  PetscCall(MatNullSpaceGetVecs(space, &has_constant, &count, &vectors));
  PetscCall(PetscMalloc1((size_t)rows * (count + 1), &all));
  for (PetscInt k = 0; k < count; k++) {
    const PetscScalar *entries;
    PetscCall(VecGetArrayRead(vectors[k], &entries));
    PetscCall(PetscArraycpy(all + (size_t)rows * k, entries, rows));
    PetscCall(VecRestoreArrayRead(vectors[k], &entries));
  }
  for (PetscInt row = 0; row < rows; row++) all[(size_t)rows * count + row] = 1;
  CALL_DGMG(set(elements, rows, (int32_t)count + (has_constant ? 1 : 0), all));
  PetscCall(PetscFree(all));
  PetscFunctionReturn(0);
}

PetscErrorCode find_elements(Mat a, PetscInt size, dgmg_elements **elements) {
  PetscInt rows, count;
  const PetscInt *sizes;
  MatNullSpace null, near_null;

  PetscFunctionBegin;
  PetscCall(MatGetVariableBlockSizes(a, &count, &sizes));
  if (size == 0 && count > 0) {
    int32_t *narrow;
    PetscCall(PetscMalloc1(count, &narrow));
    for (PetscInt k = 0; k < count; k++) narrow[k] = (int32_t)sizes[k];
    CALL_DGMG(dgmg_elements_create_mixed(elements, count, narrow));
    PetscCall(PetscFree(narrow));
  } else {
    // The matrix's own block size is as often 1, or the number of fields, as that of an element.
    CALL_DGMG(dgmg_elements_create(elements, (int32_t)size));
  }
  PetscCall(MatGetLocalSize(a, &rows, NULL));
  PetscCall(MatGetNullSpace(a, &null));
  PetscCall(MatGetNearNullSpace(a, &near_null));
  PetscCall(set_space(null, rows, dgmg_elements_set_null_space, *elements));
  PetscCall(set_space(near_null, rows, dgmg_elements_set_near_null, *elements));
  PetscFunctionReturn(0);
}
