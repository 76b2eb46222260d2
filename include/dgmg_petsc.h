/* dgmg as a preconditioner of PETSc. A program that loads libdgmg_petsc.so with -dll_append needs
 * nothing from this header. */

#ifndef DGMG_PETSC_H
#define DGMG_PETSC_H

#include <petscpc.h>

// The type, for PCSetType and -pc_type.
#define PCDGMG "dgmg"

// Makes the type known. Call it after PetscInitialize.
PETSC_EXTERN PetscErrorCode PCDGMGRegister(void);

#endif
