// dgmg as the preconditioner of a PETSc program that is linked with -ldgmg_petsc.
#include <dgmg_petsc.h>
#include <petscksp.h>

#include "poisson.h"

int main(int argc, char **argv) {
  static Poisson poisson;
  static double b_array[ROWS], x_array[ROWS];
  Mat a;
  Vec b, x;
  KSP ksp;
  PC pc;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PCDGMGRegister());
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, ROWS, ROWS, 5 * SIZE, NULL, &a));
  PetscCall(MatSetBlockSize(a, SIZE));
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, SIZE, ROWS, b_array, &b));
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, SIZE, ROWS, x_array, &x));
  PetscCall(VecSet(b, 1));

  PetscCall(KSPCreate(PETSC_COMM_SELF, &ksp));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 5e-9, PETSC_DEFAULT, PETSC_DEFAULT, 30));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCDGMG));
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
