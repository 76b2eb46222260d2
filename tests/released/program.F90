! This uses all of dgmg.f90 of release 0.1.0, and names each argument once. Run it in a scratch
! folder, with the path of data/ as its argument. ON_DEVICE selects the calls that need a GPU, and
! ON_RANKS those that need mpirun.
#define CHECK(condition) call check(condition, __LINE__)

module callbacks
  use, intrinsic :: iso_c_binding
  implicit none
  integer(c_int64_t), parameter :: n = 144, one = 1

contains

  ! The user data is the dense matrix, and without one the product fails.
  integer(c_int32_t) function multiply(user, x, y, stream) bind(c)
    type(c_ptr), value :: user, stream
    real(c_double), intent(in) :: x(n)
    real(c_double), intent(out) :: y(n)
    real(c_double), pointer :: a(:, :)
    multiply = 1
    if (.not. c_associated(user)) return
    call c_f_pointer(user, a, [n, n])
    y = matmul(a, x)
    multiply = 0
  end function

  integer(c_int32_t) function hear(user, right_hand_side, iteration, estimate) bind(c)
    real(c_double), intent(out) :: user(3)
    integer(c_int64_t), value :: right_hand_side, iteration
    real(c_double), value :: estimate
    user = [real(right_hand_side, c_double), real(iteration, c_double), estimate]
    hear = 0
  end function
end module

program released
  use, intrinsic :: iso_c_binding
  use callbacks
  use dgmg
#ifdef ON_RANKS
  use mpi
#endif
  implicit none

  real(c_double), target :: poisson(n, n) = 0, b(n, 2), x(n, 2) = 0, values(n * n)
  integer(c_int32_t), target :: starts(n + 1), columns(n * n)
  integer(c_int64_t) :: entries
  type(c_ptr) :: config, elements, matrix, solver
  character(4096) :: data
  integer :: i, j, file, status

  call get_command_argument(1, data)
  open(newunit=file, file=trim(data) // "/poisson.txt", action="read")
  do
    read(file, *, iostat=status) i, j, values(1)
    if (status /= 0) exit
    poisson(i, j) = values(1)
  end do
  close(file)
  b = reshape([(2 + sin(real(i, c_double)), i = 1, size(b))], shape(b))

  CHECK(index(dgmg_string(pointer=dgmg_version()), ".") > 1)
  call ok(dgmg_elements_create(elements=elements, block_size=4))
  call ok(dgmg_config_create(config=config))
  call set("backend", "cpu")
  call set("method", "asa")
  call set("candidates", "4")
  call set("coarsest-rows", "20")
  call set("tol", "1e-9")
  call run()
  call dgmg_elements_destroy(elements=elements)
  call dgmg_config_destroy(config=config)
  print "(a)", "passed"

contains

  subroutine check(condition, line)
    logical, intent(in) :: condition
    integer, intent(in) :: line
    if (condition) return
    print *, "line", line, dgmg_string(dgmg_last_error())
    error stop
  end subroutine

  subroutine ok(outcome)
    integer(c_int32_t), intent(in) :: outcome
    if (outcome /= DGMG_OK) error stop dgmg_string(dgmg_last_error())
  end subroutine

  subroutine set(key, word)
    character(*), intent(in) :: key, word
    call ok(dgmg_config_set(config=config, key=key // c_null_char, value=word // c_null_char))
  end subroutine

  real(c_double) function residual(a, side)
    real(c_double), intent(in) :: a(n, n)
    integer, intent(in) :: side
    residual = norm2(b(:, side) - matmul(a, x(:, side))) / norm2(b(:, side))
  end function

  ! Fills the CSR arrays with these rows, and counts from 1.
  subroutine compress(rows)
    real(c_double), intent(in) :: rows(:, :)
    entries = 0
    starts(1) = 1
    do i = 1, size(rows, 1)
      do j = 1, n
        if (abs(rows(i, j)) <= 0) cycle
        entries = entries + 1
        columns(entries) = j
        values(entries) = rows(i, j)
      end do
      starts(i + 1) = int(entries) + 1
    end do
  end subroutine

#if defined(ON_RANKS)
  subroutine run()
    integer :: rank, ranks, first, last
    call MPI_Init(status)
    call MPI_Comm_rank(MPI_COMM_WORLD, rank, status)
    call MPI_Comm_size(MPI_COMM_WORLD, ranks, status)
    first = 4 * (36 * rank / ranks) + 1
    last = 4 * (36 * (rank + 1) / ranks)
    call compress(poisson(first:last, :))
    call ok(dgmg_matrix_create_distributed(matrix=matrix, communicator=MPI_COMM_WORLD, &
      block_rows=last - first + one, block_size=1, blocks=entries, row_starts=c_loc(starts), &
      columns=c_loc(columns), values=c_loc(values), flags=DGMG_ONE_BASED, config=c_null_ptr, &
      stream=c_null_ptr))
    call ok(dgmg_solver_create(solver, matrix, elements, config))
    call ok(dgmg_solver_solve(solver, last - first + one, one, b(first:, 1), x(first:, 1), 0))
    call MPI_Allreduce(MPI_IN_PLACE, x, int(n), MPI_DOUBLE_PRECISION, MPI_SUM, MPI_COMM_WORLD, &
      status)
    CHECK(ranks > 1 .and. residual(poisson, 1) < 1.1d-9)
    call dgmg_solver_destroy(solver)
    call dgmg_matrix_destroy(matrix)
    call MPI_Finalize(status)
  end subroutine
#elif defined(ON_DEVICE)
  subroutine run()
    interface
      integer(c_int) function start(flags) bind(c, name="cuInit")
        import
        integer(c_int), value :: flags
      end function
      integer(c_int) function retain(context, device) bind(c, name="cuDevicePrimaryCtxRetain")
        import
        type(c_ptr), intent(out) :: context
        integer(c_int), value :: device
      end function
      integer(c_int) function enter(context) bind(c, name="cuCtxSetCurrent")
        import
        type(c_ptr), value :: context
      end function
      integer(c_int) function download(target, source, bytes) bind(c, name="cuMemcpyDtoH_v2")
        import
        type(c_ptr), value :: target, source
        integer(c_size_t), value :: bytes
      end function
    end interface
    type(c_ptr) :: context, device_b, device_x

    CHECK(start(0) == 0)
    CHECK(retain(context, 0) == 0)
    CHECK(enter(context) == 0)
    call set("backend", "cuda")
    call ok(dgmg_config_set_context(config=config, context=context))
    call compress(poisson)
    call ok(dgmg_matrix_create_from_device(matrix=matrix, block_rows=n, block_size=1, &
      blocks=entries, row_starts=upload(c_loc(starts), c_sizeof(starts)), &
      columns=upload(c_loc(columns), c_sizeof(columns)), &
      values=upload(c_loc(values), c_sizeof(values)), flags=DGMG_ONE_BASED, config=config, &
      stream=c_null_ptr))
    call ok(dgmg_solver_create(solver, matrix, elements, config))
    device_b = upload(c_loc(b), c_sizeof(b))
    device_x = upload(c_loc(x), c_sizeof(x))
    call ok(dgmg_solver_apply_on_device(solver=solver, rows=n, r=device_b, z=device_x, &
      stream=c_null_ptr))
    CHECK(download(c_loc(x), device_x, c_sizeof(x)) == 0)
    call ok(dgmg_solver_apply(solver, n, b, x(:, 2)))
    CHECK(norm2(x(:, 1) - x(:, 2)) < 1d-5 * norm2(x(:, 2)))
    call ok(dgmg_solver_solve_on_device(solver=solver, rows=n, count=one, b=device_b, x=device_x, &
      flags=0, stream=c_null_ptr))
    CHECK(download(c_loc(x), device_x, c_sizeof(x)) == 0)
    CHECK(residual(poisson, 1) < 1.1d-9)
    call dgmg_solver_destroy(solver)
    call dgmg_matrix_destroy(matrix)
  end subroutine

  type(c_ptr) function upload(source, bytes)
    type(c_ptr), intent(in) :: source
    integer(c_size_t), intent(in) :: bytes
    interface
      integer(c_int) function reserve(address, bytes) bind(c, name="cuMemAlloc_v2")
        import
        type(c_ptr), intent(out) :: address
        integer(c_size_t), value :: bytes
      end function
      integer(c_int) function copy(target, source, bytes) bind(c, name="cuMemcpyHtoD_v2")
        import
        type(c_ptr), value :: target, source
        integer(c_size_t), value :: bytes
      end function
    end interface
    CHECK(reserve(upload, bytes) == 0)
    CHECK(copy(upload, source, bytes) == 0)
  end function
#else
  subroutine run()
    ! The constants have the values of the C header.
    CHECK(DGMG_INTERNAL_ERROR == 5 .and. DGMG_ON_DEVICE == 16)
    call solving()
    call kinds_of_elements()
    call operators()
    call files_and_failures()
  end subroutine

  subroutine store(a)
    real(c_double), intent(in) :: a(n, n)
    call compress(a)
    call ok(dgmg_matrix_create(matrix, n, 1, entries, starts, columns, values, DGMG_ONE_BASED))
  end subroutine

  ! Solves with the solver, which has this matrix.
  subroutine solve(a)
    real(c_double), intent(in) :: a(n, n)
    call ok(dgmg_solver_solve(solver, n, one, b, x, DGMG_ZERO_GUESS))
    CHECK(residual(a, 1) < 1.1d-9)
  end subroutine

  ! Solves once on these elements, and destroys them and the matrix.
  subroutine solve_once(a, blocks)
    real(c_double), intent(in) :: a(n, n)
    type(c_ptr), intent(in) :: blocks
    call ok(dgmg_solver_create(solver=solver, matrix=matrix, elements=blocks, config=config))
    call dgmg_matrix_destroy(matrix=matrix)
    call dgmg_elements_destroy(blocks)
    call solve(a)
    call dgmg_solver_destroy(solver=solver)
  end subroutine

  subroutine solving()
    integer(c_int32_t), parameter :: depths(3) = &
      [DGMG_KEEP_PRECONDITIONER, DGMG_KEEP_COARSE_SPACES, DGMG_KEEP_NOTHING]
    real(c_double), target, volatile :: heard(3)
    real(c_double), allocatable :: a(:, :)
    real(c_double) :: reported
    integer(c_int64_t) :: iterations
    integer(c_int32_t) :: converged, depth
    type(c_ptr) :: text

    ! This nonsymmetric matrix goes in as all its blocks, each column by column.
    allocate(a, source=poisson)
    a(1, 2) = a(1, 2) + 1
    call ok(dgmg_matrix_create(matrix=matrix, block_rows=n / 4, block_size=4, blocks=n * n / 16, &
      row_starts=[(36 * i + one, i = 0, 36)], columns=[((j * one, j = 1, 36), i = 1, 36)], &
      values=[((a(i:i + 3, j:j + 3), j = 1, 141, 4), i = 1, 141, 4)], &
      flags=DGMG_STARTS_64 + DGMG_COLUMNS_64 + DGMG_ONE_BASED + DGMG_COLUMN_MAJOR))
    call ok(dgmg_solver_create(solver, matrix, elements, config))
    call dgmg_matrix_destroy(matrix)
    call ok(dgmg_solver_describe(solver=solver, text=text))
    CHECK(len(dgmg_string(text)) > 0)

    call ok(dgmg_solver_set_monitor(solver=solver, monitor=c_funloc(hear), user=c_loc(heard)))
    call ok(dgmg_solver_solve(solver=solver, rows=n, count=2 * one, b=b, x=x, flags=0))
    call ok(dgmg_solver_report(solver=solver, right_hand_side=one, converged=converged, &
      iterations=iterations, relative_residual=reported))
    CHECK(converged == 1 .and. reported <= 1d-9 .and. abs(reported - residual(a, 2)) < 1d-12)
    CHECK(nint(heard(1)) == 1 .and. nint(heard(2)) == iterations .and. heard(3) < 1d-8)
    call ok(dgmg_solver_set_monitor(solver, c_null_funptr, c_null_ptr))
    call ok(dgmg_solver_apply(solver=solver, rows=n, r=b, z=x))
    CHECK(dot_product(b(:, 1), x(:, 1)) > 0)

    do depth = 1, 3
      a(1, 1) = a(1, 1) + 1
      call store(a)
      call ok(dgmg_solver_update(solver=solver, matrix=matrix, keep=depths(depth)))
      call dgmg_matrix_destroy(matrix)
      call solve(a)
    end do
    call ok(dgmg_solver_set_tolerances(solver=solver, tol=1d-12, abs_tol=0d0, max_iter=one))
    CHECK(dgmg_solver_solve(solver, n, one, b, x, DGMG_ZERO_GUESS) == DGMG_NOT_CONVERGED)
    call dgmg_solver_destroy(solver)
  end subroutine

  subroutine kinds_of_elements()
    real(c_double), parameter :: ones(n) = 1
    real(c_double), allocatable :: a(:, :)
    integer :: order(n)
    type(c_ptr) :: blocks

    call ok(dgmg_elements_create_mixed(elements=blocks, count=24 * one, sizes=[(8, 4, i = 1, 12)]))
    call ok(dgmg_elements_set_near_null(elements=blocks, rows=n, count=1, vectors=ones))
    call store(poisson)
    call solve_once(poisson, blocks)

    order = [((4 * j + i, j = 0, 35), i = 1, 4)]
    allocate(a(n, n))
    a = poisson(order, order)
    call ok(dgmg_elements_create_mapped(elements=blocks, rows=n, map=(order + 3) / 4, &
      flags=DGMG_ONE_BASED))
    call store(a)
    call solve_once(a, blocks)

    ! The Laplacian of the matrix's graph maps the constant to zero.
    a = -abs(poisson)
    do i = 1, n
      a(i, i) = a(i, i) - sum(a(i, :))
    end do
    b(:, 1) = b(:, 1) - sum(b(:, 1)) / n
    call ok(dgmg_elements_create(blocks, 0))
    call ok(dgmg_elements_set_null_space(elements=blocks, rows=n, count=1, vectors=ones))
    call store(a)
    call solve_once(a, blocks)
    CHECK(abs(sum(x(:, 1))) < 1d-9)
  end subroutine

  subroutine operators()
    real(c_double), target :: diagonal(4 * n)
    integer(c_int32_t) :: faces(2, 60)
    type(c_ptr) :: blocks

    faces = reshape([((6 * i + j, 6 * i + j + 1, j = 1, 5), i = 0, 5), &
      (i, i + 6, i = 1, 30)], [2, 60])
    diagonal = [(transpose(poisson(i:i + 3, i:i + 3)), i = 1, 141, 4)]
    call ok(dgmg_elements_create(blocks, 4))
    call ok(dgmg_elements_set_graph(elements=blocks, count=60 * one, pairs=faces, &
      flags=DGMG_ONE_BASED))
    call ok(dgmg_matrix_create_operator(matrix, n, c_funloc(multiply), c_null_ptr, 0 * one, &
      c_null_ptr, 0))
    CHECK(dgmg_solver_create(solver, matrix, blocks, config) == DGMG_CALLBACK_FAILED)
    call dgmg_matrix_destroy(matrix)
    call ok(dgmg_matrix_create_operator(matrix=matrix, rows=n, product=c_funloc(multiply), &
      user=c_loc(poisson), diagonal_length=4 * n, diagonal=c_loc(diagonal), flags=0))
    call solve_once(poisson, blocks)
  end subroutine

  subroutine files_and_failures()
    integer(c_int64_t) :: rows

    call ok(dgmg_matrix_read(matrix=matrix, path=trim(data) // "/poisson.txt" // c_null_char))
    call ok(dgmg_matrix_rows(matrix=matrix, rows=rows))
    CHECK(rows == n)
    call ok(dgmg_solver_load(solver, trim(data) // "/asa.dgmg" // c_null_char, matrix, &
      elements, config))
    call ok(dgmg_solver_save(solver=solver, path="setup.dgmg" // c_null_char))
    call dgmg_solver_destroy(solver)
    call ok(dgmg_solver_load(solver=solver, path="setup.dgmg" // c_null_char, matrix=matrix, &
      elements=elements, config=config))
    call solve(poisson)

    CHECK(dgmg_solver_solve(solver, n - 1, one, b, x, 0) == DGMG_BAD_INPUT)
    CHECK(len(dgmg_string(dgmg_last_error())) > 0)
    call dgmg_solver_destroy(solver)
    call set("memory-limit", "1")
    CHECK(dgmg_solver_create(solver, matrix, elements, config) == DGMG_RESOURCE_FAILURE)
    call dgmg_matrix_destroy(matrix)
  end subroutine
#endif
end program
