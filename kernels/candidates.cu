// y = alpha A x + keep z on many vectors at once, for smoothing the candidates of adaptive SA.
//
// The vectors are the columns of a row-major matrix. A warp takes one block row and 32 of them, a
// lane each: x is read in whole cache lines, and an entry of A is one broadcast for 32 products.
#include "csr.cuh"
#include "panels.cuh"

struct Many {
  const double *x, *z; // z is null for zero
  double *y;
  const double *scaling;
  double *norms; // of each warp's part of y, under the diagonal scaling; null for none
  double alpha, keep;
  u32 stride, count; // of the vectors
};

// What one lane does with its vector. Lanes past the last vector repeat it, and store nothing.
struct Lane {
  const Many &many;
  const u32 wanted = blockIdx.y * WARP + Team<WARP>::lane(), vector = min(wanted, many.count - 1);
  double squares = 0;

  __device__ double input(u32 row) const { return __ldg(many.x + u64(row) * many.stride + vector); }

  __device__ void store(u32 row, double product) {
    if (wanted >= many.count) return;
    const u64 at = u64(row) * many.stride + vector;
    const double value = many.alpha * product + (many.z ? many.keep * __ldg(many.z + at) : 0.0);
    many.y[at] = value;
    if (many.norms) squares = fma(value / __ldg(many.scaling + row), value / __ldg(many.scaling + row), squares);
  }

  __device__ void finish() const {
    const double sum = Team<WARP>::sum_adjacent(squares, WARP);
    if (many.norms && Team<WARP>::lane() == 0)
      many.norms[u64(Team<WARP>::index()) * gridDim.y + blockIdx.y] = sqrt(sum);
  }
};

// ROWS rows of a panel from the `first` on, whose sums stay in registers.
template <u32 ROWS> __device__ void tile(const Blocks<double> &a, const Panel &panel, u32 first, Lane &lane) {
  const u32 *run = a.runs + panel.first_run;
  double sums[ROWS] = {};
#pragma unroll 1
  for (u32 column = 0; column < panel.width; run++) {
#pragma unroll 1
    for (u32 unknown = __ldg(run), end = unknown + a.run_width; unknown < end; unknown++, column++) {
      const double x = lane.input(unknown);
      const double *entries = a.values + panel.first_value + panel.position(PACK<double>, first, column);
      const u32 step = panel.position(PACK<double>, 1, column) - panel.position(PACK<double>, 0, column);
#pragma unroll
      for (u32 row = 0; row < ROWS; row++) sums[row] += __ldg(entries + row * step) * x;
    }
  }
#pragma unroll
  for (u32 row = 0; row < ROWS; row++) lane.store(panel.first_row + first + row, sums[row]);
}

KERNEL block_many(Blocks<double> a, Many many) {
  if (Team<WARP>::index() >= a.panel_count) return;
  const Panel panel = a.panels[Team<WARP>::index()];
  Lane lane{many};
  u32 first = 0;
  for (; first + 4 <= panel.height; first += 4) tile<4>(a, panel, first, lane);
  for (; first < panel.height; first++) tile<1>(a, panel, first, lane);
  lane.finish();
}

KERNEL csr_many(Csr<double> a, Many many) {
  const u32 row = Team<WARP>::index();
  if (row >= a.rows) return;
  Lane lane{many};
  double sum = 0;
  for (u64 k = __ldg(a.row_starts + row), end = __ldg(a.row_starts + row + 1); k < end; k++)
    sum += __ldg(a.values + k) * lane.input(__ldg(a.columns + k));
  lane.store(row, sum);
  lane.finish();
}
