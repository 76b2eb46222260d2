// A program that has signal handlers, random numbers, floating-point traps and limits of its own.
// Its first argument names the check.
#define _GNU_SOURCE
#include <assert.h>
#include <dgmg.h>
#include <dirent.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static dgmg_config *config;
static const char *path;

static dgmg_status solve_with(dgmg_solver *solver, int64_t rows) {
  double *b = malloc(2 * rows * sizeof *b), *x = b + rows;
  if (!b) return DGMG_RESOURCE_FAILURE;
  for (int64_t i = 0; i < rows; i++) b[i] = 1, x[i] = 0;
  const dgmg_status status = dgmg_solver_solve(solver, rows, 1, b, x, 0);
  free(b);
  return status;
}

// Reads, sets up and solves, and returns the first status that is not DGMG_OK.
static dgmg_status solve(void) {
  dgmg_matrix *matrix = NULL;
  dgmg_elements *elements = NULL;
  dgmg_solver *solver = NULL;
  int64_t rows = 0;
  dgmg_status status = dgmg_matrix_read(&matrix, path);
  if (!status) status = dgmg_matrix_rows(matrix, &rows);
  if (!status) status = dgmg_elements_create(&elements, 0);
  if (!status) status = dgmg_solver_create(&solver, matrix, elements, config);
  if (!status) status = solve_with(solver, rows);
  if (status) puts(dgmg_last_error());
  dgmg_solver_destroy(solver);
  dgmg_elements_destroy(elements);
  dgmg_matrix_destroy(matrix);
  return status;
}

static atomic_int handled, is_done;

static void on_signal(int number, siginfo_t *facts, void *context) {
  handled += number == facts->si_signo && context;
}

static void *pester(void *unused) {
  while (!is_done) kill(getpid(), SIGTERM), usleep(200);
  return unused;
}

static void signals(void) {
  struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_RESTART}, after;
  sigaction(SIGTERM, &action, NULL);
  srand(5);
  const int first = rand(), second = rand();
  srand(5);
  assert(rand() == first);
  pthread_t thread;
  pthread_create(&thread, NULL, pester, NULL);
  assert(solve() == DGMG_OK);
  is_done = 1;
  pthread_join(thread, NULL);
  sigaction(SIGTERM, NULL, &after);
  assert(handled && after.sa_sigaction == on_signal && after.sa_flags & SA_SIGINFO);
  assert(rand() == second);
}

static void forks(void) {
  for (int generation = 0; generation < 3; generation++) {
    alarm(60);
    assert(solve() == DGMG_OK);
    int status;
    if (fork()) exit(wait(&status) < 0 || status != 0);
  }
}

static void traps(void) {
  const int wanted = FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW;
  feenableexcept(wanted);
  assert(solve() == DGMG_OK);
  assert(fegetexcept() == wanted && !fetestexcept(wanted));
}

static void threads(void) {
  setenv("RAYON_NUM_THREADS", "16", 1);
  assert(solve() == DGMG_OK);
  int count = 0;
  for (DIR *tasks = opendir("/proc/self/task"); readdir(tasks);) count++;
  assert(count < 8);
}

// Each limit is tried in a child, from one that is far too low up to one that is enough.
static void memory(void) {
  int failures = 0;
  for (rlim_t bytes = 30 << 20;; bytes += bytes / 6, failures++) {
    int status;
    if (!fork()) {
      setrlimit(RLIMIT_DATA, &(struct rlimit){bytes, bytes});
      exit(solve());
    }
    wait(&status);
    assert(WIFEXITED(status));
    if (WEXITSTATUS(status) == DGMG_OK) break;
    assert(WEXITSTATUS(status) == DGMG_RESOURCE_FAILURE);
  }
  assert(failures > 3);
}

// The arguments are the check, the matrix, and the keys and values of parameters.
int main(int count, char **words) {
  path = words[2];
  dgmg_config_create(&config);
  dgmg_config_set(config, "backend", "cpu");
  for (int i = 3; i + 1 < count; i += 2) assert(!dgmg_config_set(config, words[i], words[i + 1]));
  if (!strcmp(words[1], "signals")) signals();
  else if (!strcmp(words[1], "forks")) forks();
  else if (!strcmp(words[1], "traps")) traps();
  else if (!strcmp(words[1], "threads")) threads();
  else if (!strcmp(words[1], "memory")) memory();
  else return 1;
  return 0;
}
