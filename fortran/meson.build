fs = import('fs')
cc = meson.get_compiler('c')
fc = meson.get_compiler('fortran')

# No fused multiply-add, so that every CPU gives the same bits. No static locals, so that threads are safe.
fortran_args = fc.get_supported_arguments(
  '-ffp-contract=off',
  '-frecursive', '-ffree-line-length-none',
  '-fno-realloc-lhs',
  '-fno-semantic-interposition',
  '-fopenmp-simd',
)
libm = cc.find_library('m', required: false)

subdir('kernels')

core = static_library(
  'core',
  files(
    'core/tune.f90',
    'core/adaptive.f90',
    'core/barrier.f90',
    'core/derivatives.f90',
    'core/frame.f90',
    'core/gate.f90',
    'core/geometry_step.f90',
    'core/interpolation.f90',
    'core/inverse.f90',
    'core/metric.f90',
    'core/model.f90',
    'core/opening.f90',
    'core/policy.f90',
    'core/powell.f90',
    'core/probe.f90',
    'core/problem.f90',
    'core/rebuild.f90',
    'core/rescue.f90',
    'core/setup.f90',
    'core/solver.f90',
    'core/state.f90',
    'core/status.f90',
    'core/stencil.f90',
    'core/trust_step.f90',
    'core/update.f90',
    'core/upkeep.f90',
  ),
  fortran_args: fortran_args,
  link_with: kernel_libraries,
  pic: true,
)
core_libraries = [core] + kernel_libraries
