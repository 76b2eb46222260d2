// The C++17 interface of dgmg: handles that own their objects, and exceptions in place of statuses.
// dgmg.h describes each call. For one that is missing here, write dgmg::check(dgmg_…(solver.get(), …)).

#ifndef DGMG_HPP
#define DGMG_HPP

#include <dgmg.h>

#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

namespace dgmg {

// A call has failed.
class Error : public std::runtime_error {
public:
  explicit Error(dgmg_status failure) : std::runtime_error(dgmg_last_error()), status(failure) {}
  dgmg_status status;
};

inline void check(dgmg_status status) {
  if (status != DGMG_OK) throw Error(status);
}

namespace detail {

template <class T, void (*destroy)(T *)> class Handle {
public:
  // The handle for dgmg.h, which this object still owns.
  T *get() const { return owned.get(); }

protected:
  template <class Create, class... Arguments> explicit Handle(Create create, Arguments... arguments) {
    T *made = nullptr;
    check(create(&made, arguments...));
    owned.reset(made);
  }

private:
  std::unique_ptr<T, void (*)(T *)> owned{nullptr, destroy};
};

template <class Index> constexpr std::uint32_t if_wide(std::uint32_t flag) {
  static_assert(std::is_integral_v<Index> && (sizeof(Index) == 4 || sizeof(Index) == 8),
                "indices have 32 or 64 bits");
  return sizeof(Index) == 8 ? flag : 0;
}

} // namespace detail

// The parameters of a solver. None is needed.
class Config : public detail::Handle<dgmg_config, dgmg_config_destroy> {
public:
  Config() : Handle(dgmg_config_create) {}

  // As the command's flag of that name: set("tol", "1e-10").
  Config &set(const std::string &key, const std::string &value) {
    check(dgmg_config_set(get(), key.c_str(), value.c_str()));
    return *this;
  }
};

// How the unknowns, ordered element by element, belong to elements.
class Elements : public detail::Handle<dgmg_elements, dgmg_elements_destroy> {
public:
  // Every element has block_size unknowns. With 0, they are detected from the pattern.
  explicit Elements(std::int32_t block_size = 0) : Handle(dgmg_elements_create, block_size) {}

  // Each element has its own number of unknowns.
  explicit Elements(const std::vector<std::int32_t> &sizes)
      : Handle(dgmg_elements_create_mixed, std::int64_t(sizes.size()), sizes.data()) {}
};

// A copy of a square sparse matrix.
class Matrix : public detail::Handle<dgmg_matrix, dgmg_matrix_destroy> {
public:
  // From CSR, or block CSR with row-major blocks, with indices from 0.
  template <class Start, class Column>
  Matrix(std::int64_t block_rows, const Start *row_starts, const Column *columns, const double *values,
         std::int32_t block_size = 1)
      : Handle(dgmg_matrix_create, block_rows, block_size,
               row_starts && block_rows >= 0 ? std::int64_t(row_starts[block_rows]) : 0, row_starts, columns,
               values, detail::if_wide<Start>(DGMG_STARTS_64) | detail::if_wide<Column>(DGMG_COLUMNS_64)) {}

  // A real matrix, from any file that the command takes.
  explicit Matrix(const std::string &path) : Handle(dgmg_matrix_read, path.c_str()) {}

  std::int64_t rows() const {
    std::int64_t count;
    check(dgmg_matrix_rows(get(), &count));
    return count;
  }
};

// How a solve went.
struct Report {
  std::int64_t iterations;
  double relative_residual; // the true |b - A x| / |b|
};

// A multigrid solver for one matrix. Its vectors are on the host, and have as many entries as that has rows.
class Solver : public detail::Handle<dgmg_solver, dgmg_solver_destroy> {
public:
  explicit Solver(const Matrix &matrix, const Elements &elements = Elements(), const Config &config = Config())
      : Handle(dgmg_solver_create, matrix.get(), elements.get(), config.get()), rows(matrix.rows()) {}

  // Solves A x = b from the guess in x. If that does not converge, x has the best iterate, and the
  // exception has the status DGMG_NOT_CONVERGED.
  Report solve(const double *b, double *x) {
    Report report{};
    check(dgmg_solver_solve(get(), rows, 1, b, x, 0));
    check(dgmg_solver_report(get(), 0, nullptr, &report.iterations, &report.relative_residual));
    return report;
  }

  // Sets z to one cycle on A z = r from zero.
  void apply(const double *r, double *z) const { check(dgmg_solver_apply(get(), rows, r, z)); }

  // Takes new values on the same elements. keep is one of DGMG_KEEP_*.
  void update(const Matrix &matrix, std::int32_t keep = DGMG_KEEP_COARSE_SPACES) {
    check(dgmg_solver_update(get(), matrix.get(), keep));
  }

  // What setup chose, and the table of levels.
  std::string describe() const {
    const char *text;
    check(dgmg_solver_describe(get(), &text));
    return text;
  }

private:
  std::int64_t rows;
};

} // namespace dgmg

#endif
