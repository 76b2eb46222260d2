! The interface of dgmg.h for Fortran 2018; that header describes each call. Compile this file with
! your program. Handles and device pointers are type(c_ptr), and strings end in c_null_char.
module dgmg
  use, intrinsic :: iso_c_binding
  implicit none

  integer(c_int32_t), parameter :: DGMG_OK = 0, DGMG_NOT_CONVERGED = 1, DGMG_BAD_INPUT = 2, &
    DGMG_RESOURCE_FAILURE = 3, DGMG_CALLBACK_FAILED = 4, DGMG_INTERNAL_ERROR = 5
  integer(c_int32_t), parameter :: DGMG_STARTS_64 = 1, DGMG_COLUMNS_64 = 2, DGMG_ONE_BASED = 4, &
    DGMG_COLUMN_MAJOR = 8, DGMG_ON_DEVICE = 16, DGMG_ZERO_GUESS = 32
  integer(c_int32_t), parameter :: DGMG_KEEP_PRECONDITIONER = 0, DGMG_KEEP_COARSE_SPACES = 1, &
    DGMG_KEEP_NOTHING = 2

  interface
    type(c_ptr) function dgmg_version() bind(c)
      import
    end function

    type(c_ptr) function dgmg_last_error() bind(c)
      import
    end function

    type(c_ptr) function dgmg_parameter(index, help) bind(c)
      import
      integer(c_int32_t), value :: index
      type(c_ptr), intent(out), optional :: help
    end function

    integer(c_int32_t) function dgmg_config_create(config) bind(c)
      import
      type(c_ptr), intent(out) :: config
    end function

    integer(c_int32_t) function dgmg_config_set(config, key, value) bind(c)
      import
      type(c_ptr), value :: config
      character(kind=c_char), intent(in) :: key(*), value(*)
    end function

    integer(c_int32_t) function dgmg_config_set_context(config, context) bind(c)
      import
      type(c_ptr), value :: config, context
    end function

    subroutine dgmg_config_destroy(config) bind(c)
      import
      type(c_ptr), value :: config
    end subroutine

    integer(c_int32_t) function dgmg_elements_create(elements, block_size) bind(c)
      import
      type(c_ptr), intent(out) :: elements
      integer(c_int32_t), value :: block_size
    end function

    integer(c_int32_t) function dgmg_elements_create_mixed(elements, count, sizes) bind(c)
      import
      type(c_ptr), intent(out) :: elements
      integer(c_int64_t), value :: count
      integer(c_int32_t), intent(in) :: sizes(*)
    end function

    integer(c_int32_t) function dgmg_elements_create_mapped(elements, rows, map, flags) bind(c)
      import
      type(c_ptr), intent(out) :: elements
      integer(c_int64_t), value :: rows
      integer(c_int32_t), intent(in) :: map(*)
      integer(c_int32_t), value :: flags
    end function

    integer(c_int32_t) function dgmg_elements_set_graph(elements, count, pairs, flags) bind(c)
      import
      type(c_ptr), value :: elements
      integer(c_int64_t), value :: count
      integer(c_int32_t), intent(in) :: pairs(2, *)
      integer(c_int32_t), value :: flags
    end function

    integer(c_int32_t) function dgmg_elements_set_near_null(elements, rows, count, vectors) &
        bind(c)
      import
      type(c_ptr), value :: elements
      integer(c_int64_t), value :: rows
      integer(c_int32_t), value :: count
      real(c_double), intent(in) :: vectors(*)
    end function

    integer(c_int32_t) function dgmg_elements_set_null_space(elements, rows, count, vectors) &
        bind(c)
      import
      type(c_ptr), value :: elements
      integer(c_int64_t), value :: rows
      integer(c_int32_t), value :: count
      real(c_double), intent(in) :: vectors(*)
    end function

    subroutine dgmg_elements_destroy(elements) bind(c)
      import
      type(c_ptr), value :: elements
    end subroutine

    integer(c_int32_t) function dgmg_matrix_create(matrix, block_rows, block_size, blocks, &
        row_starts, columns, values, flags) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      integer(c_int64_t), value :: block_rows, blocks
      integer(c_int32_t), value :: block_size, flags
      type(*), intent(in) :: row_starts(*), columns(*)
      real(c_double), intent(in) :: values(*)
    end function

    integer(c_int32_t) function dgmg_matrix_create_from_device(matrix, block_rows, block_size, &
        blocks, row_starts, columns, values, flags, config, stream) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      integer(c_int64_t), value :: block_rows, blocks
      integer(c_int32_t), value :: block_size, flags
      type(c_ptr), value :: row_starts, columns, values, config, stream
    end function

    integer(c_int32_t) function dgmg_matrix_create_distributed(matrix, communicator, block_rows, &
        block_size, blocks, row_starts, columns, values, flags, config, stream) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      integer(c_int64_t), value :: block_rows, blocks
      integer(c_int32_t), value :: communicator, block_size, flags
      type(c_ptr), value :: row_starts, columns, values, config, stream
    end function

    integer(c_int32_t) function dgmg_matrix_create_operator(matrix, rows, product, user, &
        diagonal_length, diagonal, flags) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      integer(c_int64_t), value :: rows, diagonal_length
      type(c_funptr), value :: product
      type(c_ptr), value :: user, diagonal
      integer(c_int32_t), value :: flags
    end function

    integer(c_int32_t) function dgmg_matrix_read(matrix, path) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int32_t) function dgmg_matrix_read_triangle(matrix, path, mirror) bind(c)
      import
      type(c_ptr), intent(out) :: matrix
      character(kind=c_char), intent(in) :: path(*)
      integer(c_int32_t), value :: mirror
    end function

    integer(c_int32_t) function dgmg_matrix_rows(matrix, rows) bind(c)
      import
      type(c_ptr), value :: matrix
      integer(c_int64_t), intent(out) :: rows
    end function

    subroutine dgmg_matrix_destroy(matrix) bind(c)
      import
      type(c_ptr), value :: matrix
    end subroutine

    integer(c_int32_t) function dgmg_solver_create(solver, matrix, elements, config) bind(c)
      import
      type(c_ptr), intent(out) :: solver
      type(c_ptr), value :: matrix, elements, config
    end function

    integer(c_int32_t) function dgmg_solver_load(solver, path, matrix, elements, config) bind(c)
      import
      type(c_ptr), intent(out) :: solver
      character(kind=c_char), intent(in) :: path(*)
      type(c_ptr), value :: matrix, elements, config
    end function

    integer(c_int32_t) function dgmg_solver_save(solver, path) bind(c)
      import
      type(c_ptr), value :: solver
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int32_t) function dgmg_solver_update(solver, matrix, keep) bind(c)
      import
      type(c_ptr), value :: solver, matrix
      integer(c_int32_t), value :: keep
    end function

    integer(c_int32_t) function dgmg_solver_set_tolerances(solver, tol, abs_tol, max_iter) &
        bind(c)
      import
      type(c_ptr), value :: solver
      real(c_double), value :: tol, abs_tol
      integer(c_int64_t), value :: max_iter
    end function

    integer(c_int32_t) function dgmg_solver_set_monitor(solver, monitor, user) bind(c)
      import
      type(c_ptr), value :: solver, user
      type(c_funptr), value :: monitor
    end function

    integer(c_int32_t) function dgmg_solver_solve(solver, rows, count, b, x, flags) bind(c)
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: rows, count
      real(c_double), intent(in) :: b(*)
      real(c_double), intent(inout) :: x(*)
      integer(c_int32_t), value :: flags
    end function

    integer(c_int32_t) function dgmg_solver_solve_on_device(solver, rows, count, b, x, flags, &
        stream) bind(c)
      import
      type(c_ptr), value :: solver, b, x, stream
      integer(c_int64_t), value :: rows, count
      integer(c_int32_t), value :: flags
    end function

    integer(c_int32_t) function dgmg_solver_apply(solver, rows, r, z) bind(c)
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: rows
      real(c_double), intent(in) :: r(*)
      real(c_double), intent(out) :: z(*)
    end function

    integer(c_int32_t) function dgmg_solver_apply_on_device(solver, rows, r, z, stream) bind(c)
      import
      type(c_ptr), value :: solver, r, z, stream
      integer(c_int64_t), value :: rows
    end function

    integer(c_int32_t) function dgmg_solver_report(solver, right_hand_side, converged, &
        iterations, relative_residual) bind(c)
      import
      type(c_ptr), value :: solver
      integer(c_int64_t), value :: right_hand_side
      integer(c_int32_t), intent(out) :: converged
      integer(c_int64_t), intent(out) :: iterations
      real(c_double), intent(out) :: relative_residual
    end function

    integer(c_int32_t) function dgmg_solver_describe(solver, text) bind(c)
      import
      type(c_ptr), value :: solver
      type(c_ptr), intent(out) :: text
    end function

    subroutine dgmg_solver_destroy(solver) bind(c)
      import
      type(c_ptr), value :: solver
    end subroutine
  end interface

contains

  ! A copy of a C string, such as dgmg_last_error().
  function dgmg_string(pointer) result(text)
    type(c_ptr), intent(in) :: pointer
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    interface
      integer(c_size_t) function strlen(pointer) bind(c)
        import
        type(c_ptr), value :: pointer
      end function
    end interface
    call c_f_pointer(pointer, letters, [strlen(pointer)])
    allocate(character(size(letters)) :: text)
    text = transfer(letters, text)
  end function
end module
