// The preconditioner type `dgmg` of PETSc.
#include <dgmg_petsc.h>
#include <petsc/private/pcimpl.h>
#include <petscdevice.h>

#include "system.h"

#if PETSC_VERSION_LT(3, 23, 0)
typedef PetscOptionItems *Options;
#else
typedef PetscOptionItems Options;
#endif

enum { LONGEST_VALUE = 64, LONGEST_MESSAGE = 1024 };

// In the order of DGMG_KEEP_*.
static const char *const KEEP[] = {"preconditioner", "coarse-spaces", "nothing"};

typedef struct {
  char (*values)[LONGEST_VALUE]; // of each of dgmg's parameters; empty if it is not set
  PetscInt block_size, keep;
  PetscBool solves;              // an application is a whole solve, and not one cycle
  dgmg_solver *solver;           // null after a failed setup, and for a matrix with no rows
  PetscObjectId null_space;      // the one that the solver has been given, or 0
  PetscBool on_device;           // whether the solver takes the device pointers of CUDA vectors
  char failure[LONGEST_MESSAGE]; // why the latest setup or application failed
} Context;

// Reports dgmg's last error as PETSc expects: by the reason, or as an error if the user has asked for that.
static PetscErrorCode fail(PC pc, PCFailedReason reason) {
  Context *context = pc->data;
  const MPI_Comm comm = PetscObjectComm((PetscObject)pc);

  PetscFunctionBegin;
  PetscCall(PetscStrncpy(context->failure, dgmg_last_error(), sizeof context->failure));
  PetscCheck(!pc->erroriffailure, comm, PETSC_ERR_NOT_CONVERGED, "dgmg: %s", context->failure);
  if (!pc->failedreason) PetscCall(PetscFPrintf(comm, PETSC_STDERR, "dgmg: %s\n", context->failure));
  pc->failedreason = reason;
  PetscFunctionReturn(0);
}

static PetscErrorCode set_from_options(PC pc, Options PetscOptionsObject) {
  Context *context = pc->data;
  const Context before = *context;
  PetscBool has_changed = PETSC_FALSE;
  const char *key, *help;
  dgmg_config *trial;

  PetscFunctionBegin;
  PetscOptionsHeadBegin(PetscOptionsObject, "dgmg options");
  PetscCall(PetscOptionsInt("-pc_dgmg_block_size", "The unknowns of each element; 0 finds them", NULL,
                            context->block_size, &context->block_size, NULL));
  PetscCall(PetscOptionsEList("-pc_dgmg_keep", "What new values in the same pattern keep of the setup", NULL, KEEP,
                              3, KEEP[context->keep], &context->keep, NULL));
  PetscCall(PetscOptionsBool("-pc_dgmg_solve", "Solve to -pc_dgmg_tol, for -ksp_type preonly", NULL,
                             context->solves, &context->solves, NULL));
  for (int32_t index = 0; (key = dgmg_parameter(index, &help)); index++) {
    char name[128], value[LONGEST_VALUE];
    PetscBool is_set;
    PetscCall(PetscSNPrintf(name, sizeof name, "-pc_dgmg_%s", key));
    PetscCall(PetscOptionsString(name, help, NULL, context->values[index], value, sizeof value, &is_set));
    if (!is_set) continue;
    // An option with no value is a switch.
    if (!*value) strcpy(value, "true");
    if (strcmp(value, context->values[index])) has_changed = PETSC_TRUE;
    strcpy(context->values[index], value);
    CALL_DGMG(dgmg_config_create(&trial));
    const dgmg_status status = dgmg_config_set(trial, key, context->values[index]);
    dgmg_config_destroy(trial);
    CALL_DGMG(status);
  }
  PetscOptionsHeadEnd();
  // A solver keeps its parameters, so new ones need a new setup.
  if (has_changed || context->block_size != before.block_size || context->solves != before.solves)
    pc->setupcalled = PETSC_FALSE;
  PetscFunctionReturn(0);
}

// Chooses the GPU on which PETSc keeps this rank's vectors.
static PetscErrorCode choose_device(dgmg_config *config) {
  PetscDeviceContext current;
  PetscDevice device;
  PetscInt number;
  char text[LONGEST_VALUE];

  PetscFunctionBegin;
  PetscCall(PetscDeviceContextGetCurrentContext(&current));
  PetscCall(PetscDeviceContextGetDevice(current, &device));
  PetscCall(PetscDeviceGetDeviceId(device, &number));
  PetscCall(PetscSNPrintf(text, sizeof text, "%d", (int)number));
  CALL_DGMG(dgmg_config_set(config, "backend", "cuda"));
  CALL_DGMG(dgmg_config_set(config, "device", text));
  PetscFunctionReturn(0);
}

// The user's parameters, over the defaults that suit a PETSc program.
static PetscErrorCode configure(PC pc, dgmg_config *config) {
  Context *context = pc->data;
  PetscMPIInt ranks, all_ranks;
  VecType type;
  const char *key;

  PetscFunctionBegin;
  // Plain CG and GMRES rely on a preconditioner that is linear to the last digits.
  if (!context->solves) CALL_DGMG(dgmg_config_set(config, "precision", "f64"));
  // A solver of one rank among many does not know that the others need cores too.
  PetscCallMPI(MPI_Comm_size(PetscObjectComm((PetscObject)pc), &ranks));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &all_ranks));
  if (ranks == 1 && all_ranks > 1) CALL_DGMG(dgmg_config_set(config, "threads", "1"));
  PetscCall(MatGetVecType(pc->pmat, &type));
  context->on_device = type && strstr(type, "cuda") ? PETSC_TRUE : PETSC_FALSE;
  if (context->on_device) PetscCall(choose_device(config));
  for (int32_t index = 0; (key = dgmg_parameter(index, NULL)); index++) {
    const char *value = context->values[index];
    if (!*value) continue;
    CALL_DGMG(dgmg_config_set(config, key, value));
    if (!strcmp(key, "backend") && strcmp(value, "cuda")) context->on_device = PETSC_FALSE;
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode reset(PC pc) {
  Context *context = pc->data;

  PetscFunctionBegin;
  dgmg_solver_destroy(context->solver);
  context->solver = NULL;
  *context->failure = 0;
  PetscFunctionReturn(0);
}

static PetscErrorCode create_solver(PC pc, const dgmg_matrix *matrix, dgmg_status *status) {
  Context *context = pc->data;
  dgmg_elements *elements;
  dgmg_config *config;

  PetscFunctionBegin;
  PetscCall(find_elements(pc->pmat, context->block_size, &elements));
  CALL_DGMG(dgmg_config_create(&config));
  PetscCall(configure(pc, config));
  *status = dgmg_solver_create(&context->solver, matrix, elements, config);
  dgmg_config_destroy(config);
  dgmg_elements_destroy(elements);
  PetscFunctionReturn(0);
}

static PetscErrorCode set_up(PC pc) {
  Context *context = pc->data;
  dgmg_matrix *matrix = NULL;
  dgmg_status status;
  MatNullSpace space;
  PetscObjectId null_space = 0;
  PetscInt rows;

  PetscFunctionBegin;
  pc->failedreason = PC_NOERROR;
  PetscCall(MatGetNullSpace(pc->pmat, &space));
  if (space) PetscCall(PetscObjectGetId((PetscObject)space, &null_space));
  if (!pc->setupcalled || pc->flag != SAME_NONZERO_PATTERN || *context->failure || null_space != context->null_space)
    PetscCall(reset(pc));
  context->null_space = null_space;
  PetscCall(MatGetSize(pc->pmat, &rows, NULL));
  if (rows == 0) PetscFunctionReturn(0);
  PetscCall(copy_matrix(pc->pmat, &matrix, &status));
  if (status == DGMG_OK && context->solver)
    status = dgmg_solver_update(context->solver, matrix, (int32_t)context->keep);
  else if (status == DGMG_OK)
    PetscCall(create_solver(pc, matrix, &status));
  dgmg_matrix_destroy(matrix);
  if (status != DGMG_OK) {
    PetscCall(reset(pc));
    PetscCall(fail(pc, status == DGMG_RESOURCE_FAILURE ? PC_FACTOR_OUTMEMORY : PC_SETUP_ERROR));
  }
  PetscFunctionReturn(0);
}

// The stream of PETSc's work on vectors. Versions that do not tell it use the legacy default stream.
static PetscErrorCode find_stream(void **stream) {
  PetscFunctionBegin;
  *stream = NULL;
#if PETSC_VERSION_GE(3, 20, 0)
  PetscDeviceContext current;
  void *handle;
  PetscCall(PetscDeviceContextGetCurrentContext(&current));
  PetscCall(PetscDeviceContextGetStreamHandle(current, &handle));
  *stream = *(void **)handle;
#endif
  PetscFunctionReturn(0);
}

// Runs the solver in the GPU's memory. That is not done unless both vectors are there.
static PetscErrorCode run_on_device(const Context *context, Vec r, Vec z, PetscBool *is_done, dgmg_status *status) {
  const PetscScalar *input;
  PetscScalar *output;
  PetscMemType kinds[2];
  PetscInt rows;
  void *stream;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(r, &rows));
  PetscCall(find_stream(&stream));
  PetscCall(VecGetArrayReadAndMemType(r, &input, kinds));
  PetscCall(VecGetArrayWriteAndMemType(z, &output, kinds + 1));
  *is_done = PetscMemTypeDevice(kinds[0]) && PetscMemTypeDevice(kinds[1]) ? PETSC_TRUE : PETSC_FALSE;
  if (*is_done && context->solves)
    *status = dgmg_solver_solve_on_device(context->solver, rows, 1, input, output, DGMG_ZERO_GUESS, stream);
  else if (*is_done)
    *status = dgmg_solver_apply_on_device(context->solver, rows, input, output, stream);
  PetscCall(VecRestoreArrayWriteAndMemType(z, &output));
  PetscCall(VecRestoreArrayReadAndMemType(r, &input));
  PetscFunctionReturn(0);
}

static PetscErrorCode run_on_host(const Context *context, Vec r, Vec z, dgmg_status *status) {
  const PetscScalar *input;
  PetscScalar *output;
  PetscInt rows;

  PetscFunctionBegin;
  PetscCall(VecGetLocalSize(r, &rows));
  PetscCall(VecGetArrayRead(r, &input));
  PetscCall(VecGetArrayWrite(z, &output));
  *status = context->solves ? dgmg_solver_solve(context->solver, rows, 1, input, output, DGMG_ZERO_GUESS)
                            : dgmg_solver_apply(context->solver, rows, input, output);
  PetscCall(VecRestoreArrayWrite(z, &output));
  PetscCall(VecRestoreArrayRead(r, &input));
  PetscFunctionReturn(0);
}

// A failure fills z with infinities, since PETSc's Krylov methods look for a reason once they meet one.
static PetscErrorCode apply(PC pc, Vec r, Vec z) {
  Context *context = pc->data;
  PetscBool is_done = PETSC_FALSE;
  PetscReal norm = 0;
  dgmg_status status = DGMG_OK;

  PetscFunctionBegin;
  if (context->solver) {
    pc->failedreason = PC_NOERROR;
    if (context->on_device) PetscCall(run_on_device(context, r, z, &is_done, &status));
    if (!is_done) PetscCall(run_on_host(context, r, z, &status));
    if (status == DGMG_OK) PetscFunctionReturn(0);
    // A residual that is not finite is for the Krylov method to report, and leaves the setup good.
    if (!context->solves) PetscCall(VecNorm(r, NORM_1, &norm));
    if (!PetscIsInfOrNanReal(norm)) PetscCall(fail(pc, PC_SUBPC_ERROR));
  }
  PetscCall(VecSet(z, INFINITY));
  PetscFunctionReturn(0);
}

static PetscErrorCode view(PC pc, PetscViewer viewer) {
  Context *context = pc->data;
  PetscBool is_text;
  const char *text = "";

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &is_text));
  if (!is_text) PetscFunctionReturn(0);
  PetscCall(PetscViewerASCIIPrintf(viewer, "  dgmg %s, as %s\n", dgmg_version(),
                                   context->solves ? "a whole solve" : "one cycle"));
  if (*context->failure) PetscCall(PetscViewerASCIIPrintf(viewer, "  failed: %s\n", context->failure));
  if (context->solver) CALL_DGMG(dgmg_solver_describe(context->solver, &text));
  while (*text) {
    char line[LONGEST_MESSAGE];
    const size_t length = strcspn(text, "\n");
    PetscCall(PetscStrncpy(line, text, PetscMin(length + 1, sizeof line)));
    PetscCall(PetscViewerASCIIPrintf(viewer, "  %s\n", line));
    text += length + (text[length] != 0);
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode destroy(PC pc) {
  Context *context = pc->data;

  PetscFunctionBegin;
  PetscCall(reset(pc));
  PetscCall(PetscFree(context->values));
  PetscCall(PetscFree(pc->data));
  PetscFunctionReturn(0);
}

static PetscErrorCode create(PC pc) {
  Context *context;
  int32_t parameters = 0;

  PetscFunctionBegin;
  while (dgmg_parameter(parameters, NULL)) parameters++;
  PetscCall(PetscNew(&context));
  PetscCall(PetscCalloc1(parameters, &context->values));
  context->keep = DGMG_KEEP_COARSE_SPACES;
  pc->data = context;
  pc->ops->setfromoptions = set_from_options;
  pc->ops->setup = set_up;
  pc->ops->apply = apply;
  pc->ops->view = view;
  pc->ops->reset = reset;
  pc->ops->destroy = destroy;
  PetscFunctionReturn(0);
}

PetscErrorCode PCDGMGRegister(void) { return PCRegister(PCDGMG, create); }

// PETSc calls the function of this name when it loads libdgmg_petsc.so.
PETSC_EXTERN PetscErrorCode PetscDLLibraryRegister_dgmg_petsc(void) { return PCDGMGRegister(); }
