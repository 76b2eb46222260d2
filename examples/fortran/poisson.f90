! -Δu = f on bilinear squares by the interior-penalty method, in Fortran's own block CSR: indices
! from 1, and blocks column by column.
program poisson
  use dgmg
  implicit none
  integer, parameter :: side = 24, n = 4, steps(2, 5) = reshape([0, -1, -1, 0, 0, 0, 1, 0, 0, 1], [2, 5])
  integer(c_int64_t), parameter :: cells = side**2, rows = n * cells
  ! In one dimension, from the element before, the same, and the next.
  real(c_double), parameter :: k(2, 2, -1:1) = reshape([-1, 0, -6, -1, 8, 0, 0, 8, -1, -6, 0, -1] / 2d0, [2, 2, 3])
  real(c_double), parameter :: m(2, 2, -1:1) = reshape([0, 0, 0, 0, 2, 1, 1, 2, 0, 0, 0, 0] / 6d0, [2, 2, 3])
  integer(c_int32_t) :: row_starts(cells + 1), columns(5 * cells), converged
  real(c_double) :: values(n, n, 5 * cells), b(n, cells), x(n, cells), r(n, cells), residual
  integer(c_int64_t) :: blocks, iterations
  type(c_ptr) :: matrix, elements, config, solver, table
  integer :: cell, step, at(2), j

  blocks = 0
  row_starts(1) = 1
  do cell = 1, cells
    do step = 1, 5
      at = [mod(cell - 1, side), (cell - 1) / side] + steps(:, step)
      if (any(at < 0 .or. at == side)) cycle
      blocks = blocks + 1
      columns(blocks) = at(2) * side + at(1) + 1
      associate (dx => steps(1, step), dy => steps(2, step))
        values(:, :, blocks) = kron(m(:, :, dy), k(:, :, dx)) + kron(k(:, :, dy), m(:, :, dx))
      end associate
    end do
    row_starts(cell + 1) = int(blocks) + 1
  end do
  b = 1

  call check(dgmg_matrix_create(matrix, cells, n, blocks, row_starts, columns, values, &
                                DGMG_ONE_BASED + DGMG_COLUMN_MAJOR))
  call check(dgmg_elements_create(elements, n))
  call check(dgmg_config_create(config))
  call check(dgmg_config_set(config, "tol" // c_null_char, "1e-9" // c_null_char))
  call check(dgmg_solver_create(solver, matrix, elements, config))
  call check(dgmg_solver_describe(solver, table))
  print "(a)", dgmg_string(table)
  call check(dgmg_solver_solve(solver, rows, 1_c_int64_t, b, x, DGMG_ZERO_GUESS))
  call check(dgmg_solver_report(solver, 0_c_int64_t, converged, iterations, residual))
  call dgmg_solver_destroy(solver)
  call dgmg_config_destroy(config)
  call dgmg_elements_destroy(elements)
  call dgmg_matrix_destroy(matrix)

  r = b
  do cell = 1, cells
    do j = row_starts(cell), row_starts(cell + 1) - 1
      r(:, cell) = r(:, cell) - matmul(values(:, :, j), x(:, columns(j)))
    end do
  end do
  print "(i0, a, es8.1)", iterations, " iterations, residual", norm2(r) / norm2(b)
  if (.not. norm2(r) <= 1d-8 * norm2(b)) error stop

contains

  subroutine check(status)
    integer(c_int32_t), intent(in) :: status
    if (status == DGMG_OK) return
    print "(a)", dgmg_string(dgmg_last_error())
    error stop
  end subroutine

  function kron(outer, inner)
    real(c_double), intent(in) :: outer(2, 2), inner(2, 2)
    real(c_double) :: kron(n, n)
    kron = outer([1, 1, 2, 2], [1, 1, 2, 2]) * inner([1, 2, 1, 2], [1, 2, 1, 2])
  end function
end program
