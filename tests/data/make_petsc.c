// Has PETSc write the matrix and the vector of formats/ into the file that is named. Build it once
// against PETSc with 32-bit indices, and once with 64.
#include <petscmat.h>

int main(int count, char **words) {
  const PetscScalar dense[4][4] = {{4, -1, 0, 0}, {-2, 5, 0, 1}, {0, 0, 6, -3}, {7, 0, -1, 8}};
  const PetscScalar values[4] = {1, 0, -2.5, 4};
  Mat matrix;
  Vec vector;
  PetscViewer file;
  PetscCall(PetscInitialize(&count, &words, NULL, NULL));
  PetscCall(MatCreateSeqAIJ(PETSC_COMM_SELF, 4, 4, 4, NULL, &matrix));
  for (PetscInt i = 0; i < 4; i++)
    for (PetscInt j = 0; j < 4; j++)
      if (dense[i][j] != 0) PetscCall(MatSetValue(matrix, i, j, dense[i][j] / 2, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(matrix, MAT_FINAL_ASSEMBLY));
  PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, 1, 4, values, &vector));
  PetscCall(PetscOptionsSetValue(NULL, "-viewer_binary_skip_info", NULL));
  PetscCall(PetscViewerBinaryOpen(PETSC_COMM_SELF, words[1], FILE_MODE_WRITE, &file));
  PetscCall(MatView(matrix, file));
  PetscCall(VecView(vector, file));
  PetscCall(PetscViewerDestroy(&file));
  return PetscFinalize();
}
