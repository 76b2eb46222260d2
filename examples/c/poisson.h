// The system of the C examples: -Δu + shift u on SIDE x SIDE bilinear unit squares, by the symmetric
// interior-penalty method, in block CSR form.
#pragma once
#include <dgmg.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef SIDE
#define SIDE 24
#endif
enum { ELEMENTS = SIDE * SIDE, SIZE = 4, ROWS = SIZE * ELEMENTS, BLOCKS = 5 * ELEMENTS - 4 * SIDE };

typedef struct {
  int32_t row_starts[ELEMENTS + 1], columns[BLOCKS];
  double values[BLOCKS][SIZE][SIZE];
} Poisson;

// Ends the program unless a call succeeds.
#define DGMG(call) \
  ((call) == DGMG_OK ? (void)0 : (fprintf(stderr, "%s: %s\n", #call, dgmg_last_error()), exit(1)))

static inline void assemble(Poisson *a, double shift) {
  // In one dimension, from the element before, the same, and the next. The square is their product.
  static const double K[3][2][2] = {{{-.5, -3}, {0, -.5}}, {{4, 0}, {0, 4}}, {{-.5, 0}, {-3, -.5}}};
  static const double M[3][2][2] = {{{0}}, {{1 / 3., 1 / 6.}, {1 / 6., 1 / 3.}}, {{0}}};
  static const int STEPS[5][2] = {{0, -1}, {-1, 0}, {0, 0}, {1, 0}, {0, 1}};
  int count = a->row_starts[0] = 0;
  for (int element = 0; element < ELEMENTS; a->row_starts[++element] = count)
    for (int k = 0; k < 5; k++) {
      const int x = element % SIDE + STEPS[k][0], y = element / SIDE + STEPS[k][1];
      if (x < 0 || x == SIDE || y < 0 || y == SIDE) continue;
      const int dx = STEPS[k][0] + 1, dy = STEPS[k][1] + 1;
      for (int i = 0; i < SIZE; i++)
        for (int j = 0; j < SIZE; j++) {
          const double mx = M[dx][i % 2][j % 2], my = M[dy][i / 2][j / 2];
          a->values[count][i][j] = K[dx][i % 2][j % 2] * my + mx * K[dy][i / 2][j / 2] + shift * mx * my;
        }
      a->columns[count++] = y * SIDE + x;
    }
}

static inline void multiply(const Poisson *a, const double *x, double *y) {
  for (int row = 0; row < ROWS; row++) {
    y[row] = 0;
    for (int k = a->row_starts[row / SIZE]; k < a->row_starts[row / SIZE + 1]; k++)
      for (int j = 0; j < SIZE; j++) y[row] += a->values[k][row % SIZE][j] * x[SIZE * a->columns[k] + j];
  }
}

// Prints |b - A x| / |b|, and ends the program unless that is small.
static inline void verify(const Poisson *a, const double *b, const double *x) {
  static double product[ROWS];
  double wrong = 0, whole = 0;
  multiply(a, x, product);
  for (int row = 0; row < ROWS; row++) wrong += pow(b[row] - product[row], 2), whole += b[row] * b[row];
  printf("residual %.1e\n", sqrt(wrong / whole));
  if (!(sqrt(wrong / whole) <= 1e-8)) exit(1);
}
