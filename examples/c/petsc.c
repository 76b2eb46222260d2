// dgmg as the preconditioner of a PETSc solver, through PCSHELL. `use_dgmg` can be copied as it is,
// for a sequential AIJ matrix whose block size is that of the elements.
#include <petscksp.h>

#include "poisson.h"

#define CALL(call) PetscCheck((call) == DGMG_OK, PETSC_COMM_SELF, PETSC_ERR_LIB, "%s", dgmg_last_error())

// PETSc calls this again whenever the matrix has changed.
static PetscErrorCode set_up(PC pc) {
  Mat a;
  PetscInt rows, size;
  const PetscInt *starts, *columns;
  const PetscScalar *values;
  PetscBool done;
  dgmg_matrix *matrix;
  dgmg_elements *elements;
  dgmg_solver *solver;
  const uint32_t flags = sizeof(PetscInt) == 8 ? DGMG_STARTS_64 | DGMG_COLUMNS_64 : 0;

  PetscFunctionBeginUser;
  PetscCall(PCGetOperators(pc, NULL, &a));
  PetscCall(MatGetBlockSize(a, &size));
  PetscCall(MatSeqAIJGetArrayRead(a, &values));
  PetscCall(MatGetRowIJ(a, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  CALL(dgmg_matrix_create(&matrix, rows, 1, starts[rows], starts, columns, values, flags));
  PetscCall(MatRestoreRowIJ(a, 0, PETSC_FALSE, PETSC_FALSE, &rows, &starts, &columns, &done));
  PetscCall(MatSeqAIJRestoreArrayRead(a, &values));

  PetscCall(PCShellGetContext(pc, &solver));
  if (solver) {
    CALL(dgmg_solver_update(solver, matrix, DGMG_KEEP_COARSE_SPACES));
  } else {
    CALL(dgmg_elements_create(&elements, (int32_t)size));
    CALL(dgmg_solver_create(&solver, matrix, elements, NULL));
    dgmg_elements_destroy(elements);
    PetscCall(PCShellSetContext(pc, solver));
  }
  dgmg_matrix_destroy(matrix);
  PetscFunctionReturn(0);
}

static PetscErrorCode apply(PC pc, Vec r, Vec z) {
  dgmg_solver *solver;
  PetscInt rows;
  const PetscScalar *input;
  PetscScalar *output;

  PetscFunctionBeginUser;
  PetscCall(PCShellGetContext(pc, &solver));
  PetscCall(VecGetLocalSize(r, &rows));
  PetscCall(VecGetArrayRead(r, &input));
  PetscCall(VecGetArrayWrite(z, &output));
  CALL(dgmg_solver_apply(solver, rows, input, output));
  PetscCall(VecRestoreArrayWrite(z, &output));
  PetscCall(VecRestoreArrayRead(r, &input));
  PetscFunctionReturn(0);
}

static PetscErrorCode destroy(PC pc) {
  dgmg_solver *solver;

  PetscFunctionBeginUser;
  PetscCall(PCShellGetContext(pc, &solver));
  dgmg_solver_destroy(solver);
  PetscFunctionReturn(0);
}

static PetscErrorCode use_dgmg(PC pc) {
  PetscFunctionBeginUser;
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetName(pc, "dgmg"));
  PetscCall(PCShellSetSetUp(pc, set_up));
  PetscCall(PCShellSetApply(pc, apply));
  PetscCall(PCShellSetDestroy(pc, destroy));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv) {
  static Poisson poisson;
  static double b_array[ROWS], x_array[ROWS];
  Mat a;
  Vec b, x;
  KSP ksp;
  PC pc;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, ROWS, ROWS, 5 * SIZE, NULL, &a));
  PetscCall(MatSetBlockSize(a, SIZE));
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, SIZE, ROWS, b_array, &b));
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, SIZE, ROWS, x_array, &x));
  PetscCall(VecSet(b, 1));

  // The default cycle is in single precision, which a flexible method bears best.
  PetscCall(KSPCreate(PETSC_COMM_SELF, &ksp));
  PetscCall(KSPSetType(ksp, KSPFCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 5e-9, PETSC_DEFAULT, PETSC_DEFAULT, 30));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(use_dgmg(pc));
  PetscCall(KSPSetFromOptions(ksp));

  for (int step = 0; step < 2; step++) {
    assemble(&poisson, 0.01 * step);
    for (PetscInt row = 0; row < ELEMENTS; row++)
      for (int k = poisson.row_starts[row]; k < poisson.row_starts[row + 1]; k++) {
        const PetscInt column = poisson.columns[k];
        PetscCall(MatSetValuesBlocked(a, 1, &row, 1, &column, *poisson.values[k], INSERT_VALUES));
      }
    PetscCall(MatAssemblyBegin(a, MAT_FINAL_ASSEMBLY));
    PetscCall(MatAssemblyEnd(a, MAT_FINAL_ASSEMBLY));
    PetscCall(KSPSetOperators(ksp, a, a));
    PetscCall(KSPSolve(ksp, b, x));
    verify(&poisson, b_array, x_array);
  }

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&a));
  PetscCall(PetscFinalize());
  return 0;
}
