// A PETSc program that knows no solver. It solves diffusion on bilinear squares, by the symmetric
// interior-penalty method: once, with new values, with a new pattern, and after a reset on a smaller mesh.
#include <petscksp.h>

static PetscInt fields = 1, block_size = 1;
static PetscBool periodic, poisoned, split, spoiled;

// The fields of a node are adjacent, and `coupling` ties them together.
static PetscErrorCode assemble(Mat a, PetscInt side, double shift, double coupling) {
  static const double K[3][2][2] = {{{-.5, -3}, {0, -.5}}, {{4, 0}, {0, 4}}, {{-.5, 0}, {-3, -.5}}};
  static const double M[3][2][2] = {{{0}}, {{1 / 3., 1 / 6.}, {1 / 6., 1 / 3.}}, {{0}}};
  static const int STEPS[5][2] = {{0, -1}, {-1, 0}, {0, 0}, {1, 0}, {0, 1}};
  PetscInt first, end;

  PetscCall(MatGetOwnershipRange(a, &first, &end));
  for (PetscInt row = first; row < end; row++)
    for (int k = 0; k < 5; k++) {
      const PetscInt element = row / fields / 4, i = row / fields % 4, dx = STEPS[k][0] + 1, dy = STEPS[k][1] + 1;
      const PetscInt x = element % side + dx - 1, y = element / side + dy - 1;
      if (!periodic && (x < 0 || x == side || y < 0 || y == side)) continue;
      for (PetscInt entry = 0; entry < 4 * fields; entry++) {
        const PetscInt j = entry / fields, other = (y + side) % side * side + (x + side) % side;
        const double mx = M[dx][i % 2][j % 2], my = M[dy][i / 2][j / 2];
        double value = K[dx][i % 2][j % 2] * my + mx * K[dy][i / 2][j / 2] + shift * mx * my;
        if (entry % fields != row % fields) value = coupling * mx * my;
        if (poisoned && shift > 0 && row == 5) value = NAN;
        PetscCall(MatSetValue(a, row, 4 * fields * other + entry, value, INSERT_VALUES));
      }
    }
  PetscCall(MatAssemblyBegin(a, MAT_FINAL_ASSEMBLY));
  return MatAssemblyEnd(a, MAT_FINAL_ASSEMBLY);
}

static PetscErrorCode create(PetscInt side, Mat *a) {
  PetscInt own = PETSC_DECIDE, all = side * side, *counts;
  MatNullSpace constants;

  PetscCall(PetscSplitOwnership(PETSC_COMM_WORLD, &own, &all));
  PetscCall(MatCreate(PETSC_COMM_WORLD, a));
  PetscCall(MatSetSizes(*a, 4 * fields * own, 4 * fields * own, PETSC_DETERMINE, PETSC_DETERMINE));
  PetscCall(MatSetFromOptions(*a));
  PetscCall(PetscMalloc1(4 * fields * own, &counts));
  for (PetscInt row = 0; row < 4 * fields * own; row++) counts[row] = 24 * fields / block_size;
  PetscCall(MatXAIJSetPreallocation(*a, block_size, counts, counts, counts, counts));
  PetscCall(PetscFree(counts));
  PetscCall(MatSetOption(*a, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &constants));
  PetscCall(periodic ? MatSetNullSpace(*a, constants) : MatSetNearNullSpace(*a, constants));
  return MatNullSpaceDestroy(&constants);
}

// Prints the reason, the iterations and the true residual.
static PetscErrorCode solve(KSP ksp, Mat a) {
  Vec x, b, r;
  PetscReal wrong, whole;
  PetscInt iterations;
  KSPConvergedReason reason;

  PetscCall(MatCreateVecs(a, &x, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSetRandom(x, NULL));
  PetscCall(poisoned ? VecSet(b, 1) : MatMult(a, x, b));
  PetscCall(KSPSetOperators(ksp, a, a));
  if (spoiled) {
    PetscCall(VecSet(r, NAN));
    PetscCall(KSPSolve(ksp, r, x));
    PetscCall(KSPGetConvergedReason(ksp, &reason));
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "spoiled %s\n", KSPConvergedReasons[reason]));
  }
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(MatResidual(a, b, x, r));
  PetscCall(VecNorm(r, NORM_2, &wrong));
  PetscCall(VecNorm(b, NORM_2, &whole));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "result %s %d %g\n", KSPConvergedReasons[reason], (int)iterations,
                        wrong / whole));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  return VecDestroy(&r);
}

int main(int argc, char **argv) {
  const PetscInt side = 32;
  char later[PETSC_MAX_PATH_LEN] = ""; // a file of options for all solves but the first
  Mat a;
  KSP ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-fields", &fields, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-block_size", &block_size, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-periodic", &periodic, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-poisoned", &poisoned, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-split", &split, NULL));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-spoiled", &spoiled, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-later", later, sizeof later, NULL));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetFromOptions(ksp));

  PetscCall(create(side, &a));
  for (int step = 0; step < 2; step++) {
    PetscCall(assemble(a, side, periodic ? 0 : 0.5 * step, 0.001));
    if (periodic) PetscCall(MatScale(a, 1 + step));
    PetscCall(solve(ksp, a));
    if (!*later) continue;
    PetscCall(PetscOptionsInsertFile(PETSC_COMM_WORLD, NULL, later, PETSC_TRUE));
    PetscCall(KSPSetFromOptions(ksp));
  }
  // The same unknowns, in a mesh that wraps around.
  const PetscBool was_periodic = periodic;
  periodic = PETSC_TRUE, poisoned = PETSC_FALSE;
  PetscCall(assemble(a, side, was_periodic ? 0 : 0.01, 0.001));
  PetscCall(solve(ksp, a));
  PetscCall(MatDestroy(&a));

  periodic = was_periodic;
  // The field split of PETSc 3.18 does not survive a reset.
  if (split) {
    PetscCall(KSPDestroy(&ksp));
    PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  }
  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(create(side - 9, &a));
  PetscCall(assemble(a, side - 9, 0, 0.001));
  PetscCall(solve(ksp, a));
  PetscCall(MatDestroy(&a));
  PetscCall(KSPDestroy(&ksp));
  return PetscFinalize();
}
