! A sampler to edit: a Metropolis chain for a particle in the double well V(x) = (x² − 1)².
!
! One process runs many chains in turn, so keep all that changes in `chain_type`, and none of it
! in module variables or under `save`.
module model
  use, intrinsic :: iso_c_binding
  use bhm_sampler
  implicit none

  type :: chain_type  ! it is saved byte for byte, so it holds nothing allocatable
    real(c_double) :: beta, step, x
    type(c_ptr) :: bias = c_null_ptr  ! only under [guide], which sets it again after a restore
  end type

contains

  elemental real(c_double) function potential(x)
    real(c_double), intent(in) :: x
    potential = (x**2 - 1)**2
  end function

  type(c_ptr) function bhm_create(host) bind(c)
    type(bhm_host), intent(in) :: host
    type(chain_type), pointer :: chain
    allocate(chain)
    chain%beta = bhm_number(host, "beta", 2d0)
    chain%step = bhm_number(host, "step", 1.5d0)
    chain%x = 2 * bhm_uniform(host) - 1
    bhm_create = c_loc(chain)
    if (chain%step <= 0) then
      call bhm_fail("step must be positive")
      deallocate(chain)
      bhm_create = c_null_ptr
    end if
  end function

  integer(c_int) function bhm_sample(sampler, host, steps) bind(c)
    type(c_ptr), value :: sampler
    type(bhm_host), intent(in) :: host
    integer(c_int64_t), value :: steps
    type(chain_type), pointer :: chain
    real(c_double), allocatable :: positions(:)
    real(c_double) :: trial, rise, push
    integer(c_int64_t) :: i
    call c_f_pointer(sampler, chain)
    allocate(positions(steps))
    do i = 1, steps
      trial = chain%x + chain%step * (2 * bhm_uniform(host) - 1)
      rise = potential(trial) - potential(chain%x)
      push = bhm_bias_at(chain%bias, [trial]) - bhm_bias_at(chain%bias, [chain%x])
      if (bhm_uniform(host) < exp(-chain%beta * rise - push)) chain%x = trial
      positions(i) = chain%x
    end do
    call bhm_curve(host, "density", positions)
    call bhm_average(host, "energy", potential(positions))
    bhm_sample = 0
  end function

  integer(c_int) function bhm_set_bias(sampler, bias) bind(c)
    type(c_ptr), value :: sampler, bias
    type(chain_type), pointer :: chain
    call c_f_pointer(sampler, chain)
    chain%bias = bias
    bhm_set_bias = 0
  end function

  integer(c_int64_t) function bhm_save(sampler, state, bytes) bind(c)
    type(c_ptr), value :: sampler
    integer(c_int8_t), intent(out) :: state(*)
    integer(c_int64_t), value :: bytes
    type(chain_type), pointer :: chain
    call c_f_pointer(sampler, chain)
    bhm_save = storage_size(chain) / 8
    if (bytes >= bhm_save) state(:bhm_save) = transfer(chain, [0_c_int8_t])
  end function

  integer(c_int) function bhm_restore(sampler, state, bytes) bind(c)
    type(c_ptr), value :: sampler
    integer(c_int8_t), intent(in) :: state(*)
    integer(c_int64_t), value :: bytes
    type(chain_type), pointer :: chain
    call c_f_pointer(sampler, chain)
    if (bytes == storage_size(chain) / 8) then
      chain = transfer(state(:bytes), chain)
      bhm_restore = 0
    else
      call bhm_fail("the saved state has another size")
      bhm_restore = 1
    end if
  end function

  subroutine bhm_destroy(sampler) bind(c)
    type(c_ptr), value :: sampler
    type(chain_type), pointer :: chain
    call c_f_pointer(sampler, chain)
    deallocate(chain)
  end subroutine

end module
