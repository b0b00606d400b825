! The interface between bhm-mpi and a compiled sampler, for Fortran. bhm_sampler.h describes it.
module bhm_sampler
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: bhm_host, bhm_uniform, bhm_number, bhm_curve, bhm_norm, bhm_average, bhm_fail
  public :: bhm_error, bhm_interface_version, bhm_step_norms, bhm_bias_at

  type, bind(c) :: bhm_host
    type(c_ptr) :: generator
    type(c_funptr) :: uniform, bits, number, text, curve, norm, average, step_norms
  end type

  type, bind(c) :: bhm_bias
    integer(c_int) :: dimensions
    integer(c_int64_t) :: points(2)
    real(c_double) :: lower(2), upper(2)
    type(c_ptr) :: table
  end type

  character(kind=c_char, len=512), target, save :: message = c_null_char

  abstract interface
    real(c_double) function uniform_type(generator) bind(c)
      import
      type(c_ptr), value :: generator
    end function
    real(c_double) function number_type(name, fallback) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: fallback
    end function
    subroutine curve_type(name, count, dimensions, x, values, imaginary) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int64_t), value :: count
      integer(c_int), value :: dimensions
      real(c_double), intent(in) :: x(*)
      real(c_double), intent(in), optional :: values(*), imaginary(*)
    end subroutine
    subroutine norm_type(name, total) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: total
    end subroutine
    subroutine average_type(name, values) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), intent(in) :: values(*)
    end subroutine
  end interface

contains

  ! A random number from [0, 1).
  real(c_double) function bhm_uniform(host)
    type(bhm_host), intent(in) :: host
    procedure(uniform_type), pointer :: uniform
    call c_f_procpointer(host%uniform, uniform)
    bhm_uniform = uniform(host%generator)
  end function

  ! A value of sampler.params.
  real(c_double) function bhm_number(host, name, fallback)
    type(bhm_host), intent(in) :: host
    character(*), intent(in) :: name
    real(c_double), intent(in) :: fallback
    procedure(number_type), pointer :: number
    call c_f_procpointer(host%number, number)
    bhm_number = number(trim(name) // c_null_char, fallback)
  end function

  ! Entries of a curve. Without `values` they are all 1.
  subroutine bhm_curve(host, name, x, values, imaginary, dimensions)
    type(bhm_host), intent(in) :: host
    character(*), intent(in) :: name
    real(c_double), intent(in), contiguous :: x(:)
    real(c_double), intent(in), contiguous, optional :: values(:), imaginary(:)
    integer, intent(in), optional :: dimensions
    procedure(curve_type), pointer :: curve
    integer(c_int) :: d
    d = 1
    if (present(dimensions)) d = dimensions
    call c_f_procpointer(host%curve, curve)
    call curve(trim(name) // c_null_char, size(x, kind=c_int64_t) / d, d, x, values, imaginary)
  end subroutine

  ! This call's sum of a normalisation estimator, for that curve.
  subroutine bhm_norm(host, name, total)
    type(bhm_host), intent(in) :: host
    character(*), intent(in) :: name
    real(c_double), intent(in) :: total
    procedure(norm_type), pointer :: norm
    call c_f_procpointer(host%norm, norm)
    call norm(trim(name) // c_null_char, total)
  end subroutine

  ! One value for each step.
  subroutine bhm_average(host, name, values)
    type(bhm_host), intent(in) :: host
    character(*), intent(in) :: name
    real(c_double), intent(in), contiguous :: values(:)
    procedure(average_type), pointer :: average
    call c_f_procpointer(host%average, average)
    call average(trim(name) // c_null_char, values)
  end subroutine

  ! In place of bhm_norm, one number for each step, as a guide needs it.
  subroutine bhm_step_norms(host, name, values)
    type(bhm_host), intent(in) :: host
    character(*), intent(in) :: name
    real(c_double), intent(in), contiguous :: values(:)
    procedure(average_type), pointer :: step_norms
    call c_f_procpointer(host%step_norms, step_norms)
    call step_norms(trim(name) // c_null_char, values)
  end subroutine

  ! A guide's u at the point x, for what bhm_set_bias was given; 0 for a null pointer.
  real(c_double) function bhm_bias_at(given, x) result(u)
    type(c_ptr), intent(in) :: given
    real(c_double), intent(in) :: x(:)
    type(bhm_bias), pointer :: bias
    real(c_double), pointer :: table(:, :)  ! the second variable runs fastest
    real(c_double) :: place(2), share(2)
    integer(c_int64_t) :: last(2), i(2)
    integer :: d
    u = 0
    if (.not. c_associated(given)) return
    call c_f_pointer(given, bias)
    d = bias%dimensions
    last = 0
    last(:d) = bias%points(:d) - 1
    call c_f_pointer(bias%table, table, last(2:1:-1) + 1)
    place = 0
    place(:d) = (x(:d) - bias%lower(:d)) / (bias%upper(:d) - bias%lower(:d))
    place = min(max(place, 0d0), 1d0) * last
    i = max(min(int(place, c_int64_t), last - 1), 0_c_int64_t) + 1
    share = place - (i - 1)
    u = (1 - share(2)) * dot_product(table(i(2), i(1):i(1) + 1), [1 - share(1), share(1)])
    if (d == 2) u = u + share(2) * dot_product(table(i(2) + 1, i(1):i(1) + 1), [1 - share(1), share(1)])
  end function

  ! Say why, before returning a failure.
  subroutine bhm_fail(why)
    character(*), intent(in) :: why
    message = why(:min(len_trim(why), len(message) - 1)) // c_null_char
  end subroutine

  type(c_ptr) function bhm_error() bind(c)
    bhm_error = c_loc(message(1:1))
  end function

  integer(c_int) function bhm_interface_version() bind(c)
    bhm_interface_version = 1
  end function

end module
