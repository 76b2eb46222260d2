// From a PETSc matrix to dgmg's matrix and elements.
#ifndef DGMG_PETSC_SYSTEM_H
#define DGMG_PETSC_SYSTEM_H

#include <dgmg.h>
#include <petscmat.h>

#if defined(PETSC_USE_COMPLEX) || !defined(PETSC_USE_REAL_DOUBLE)
#error "dgmg needs a PETSc whose scalars are real doubles"
#endif

// Copies this rank's rows. All ranks of the matrix call it. A refusal by dgmg is returned in `status`.
PETSC_INTERN PetscErrorCode copy_matrix(Mat a, dgmg_matrix **matrix, dgmg_status *status);

// The elements of this rank, with the null spaces that are attached to the matrix. A `size` of 0 stands for
// the variable block sizes of the matrix if it has any, and otherwise for those that its pattern shows.
PETSC_INTERN PetscErrorCode find_elements(Mat a, PetscInt size, dgmg_elements **elements);

// Turns a refusal by dgmg into an error of PETSc's.
#define CALL_DGMG(call) PetscCheck((call) == DGMG_OK, PETSC_COMM_SELF, PETSC_ERR_LIB, "dgmg: %s", dgmg_last_error())

#endif
