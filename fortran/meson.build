fs = import('fs')
cc = meson.get_compiler('c')
fc = meson.get_compiler('fortran')

# No fused multiply-add, so that every CPU gives the same bits. No static locals, so that threads are safe.
# Work vectors are local, and go on the stack.
fortran_args = fc.get_supported_arguments(
  '-frecursive',
  '-fstack-arrays',
  '-Wno-unused-dummy-argument',  # the methods share one interface
  '-fno-realloc-lhs',
  '-fno-semantic-interposition',
)
if fc.get_id() in ['gcc', 'llvm-flang']
  fortran_args += '-ffp-contract=off'  # not probed: meson's probe rejects every flag of flang's
endif
if fc.get_id().startswith('intel')  # whose default is to reorder sums
  fortran_args += fc.get_id().endswith('-cl') ? ['/fp:precise', '/Qfma-'] : ['-fp-model=precise', '-no-fma']
endif
libm = cc.find_library('m', required: false)
# Built by gfortran, the core needs no Fortran run time, and linking as C keeps it out.
link_language = fc.get_id() == 'gcc' ? 'c' : 'fortran'
x86 = host_machine.cpu_family() == 'x86_64' and cc.get_id() in ['gcc', 'clang']

common = static_library(
  'common',
  'common/arithmetic.f90',
  'common/constraints.f90',
  'common/covariance.f90',
  'common/gate.f90',
  'common/kinds.f90',
  'common/linear_rows.f90',
  'common/machine.c',
  'common/method.f90',
  'common/outputs.f90',
  'common/pending.f90',
  'common/problem.f90',
  'common/run.f90',
  'common/singular.f90',
  'common/status.f90',
  c_args: x86 ? ['-DBOBYQA_X86_KERNELS'] : [],
  fortran_args: fortran_args,
  pic: true,
)

# Each module comes after those that it uses.
shared_files = files(
  'core/linalg/vectors.f90',
  'core/linalg/short_kernels.f90',
  'core/linalg/long_kernels.f90',
  'core/linalg/kernels.f90',
  'core/linalg/storage.f90',
  'core/model/batch.f90',
  'core/model/frame.f90',
  'core/model/inverse.f90',
  'core/model/point_set.f90',
  'core/model/quadratic.f90',
  'core/model/update.f90',
  'core/model/shift.f90',
  'core/model/rebuild.f90',
  'core/model/stencil.f90',
  'core/model/first_model.f90',
  'core/model/derivatives.f90',
  'core/steps/trust_region.f90',
  'core/steps/trust_step.f90',
  'core/steps/geometry_step.f90',
)
powell_files = files(
  'core/powell/first_points.f90',
  'core/powell/reset_test.f90',
  'core/powell/rescue.f90',
  'core/powell/iteration.f90',
)
adaptive_files = files(
  'core/linalg/cholesky.f90',
  'core/outputs/residual_table.f90',
  'core/outputs/residual_model.f90',
  'core/constraints/elastic_qp.f90',
  'core/constraints/output_model.f90',
  'core/constraints/penalty.f90',
  'core/constraints/penalty_step.f90',
  'core/constraints/confinement.f90',
  'core/constraints/polytope.f90',
  'core/steps/ball_step.f90',
  'core/steps/squares_step.f90',
  'core/adaptive/shape/fading.f90',
  'core/adaptive/shape/neighbourhood.f90',
  'core/adaptive/shape/intake.f90',
  'core/adaptive/shape/steering.f90',
  'core/adaptive/shape/metric.f90',
  'core/adaptive/failures/barrier.f90',
  'core/adaptive/start/dice.f90',
  'core/adaptive/start/scales.f90',
  'core/adaptive/start/axes.f90',
  'core/adaptive/start/probe.f90',
  'core/adaptive/start/opening.f90',
  'core/adaptive/start/warm_start.f90',
  'core/adaptive/finish/goal.f90',
  'core/adaptive/spare_points.f90',
  'core/adaptive/explorers.f90',
  'core/adaptive/descent.f90',
  'core/adaptive/finish/survey.f90',
  'core/adaptive/finish/audit.f90',
  'core/adaptive/finish/ending.f90',
  'core/adaptive/finish/constrained_ending.f90',
  'core/adaptive/finish/escape.f90',
  'core/adaptive/finish/error_survey.f90',
  'core/adaptive/finish/fit_errors.f90',
  'core/adaptive/iteration.f90',
)

subdir('dispatch')
core_libraries = [dispatch] + core_copies + [common]

if get_option('python')
  py = import('python').find_installation(pure: false)
  library_dir = py.get_install_dir() / 'bobyqa' / 'lib'
  header_dir = py.get_install_dir() / 'bobyqa' / 'include'
  module_dir = header_dir
else
  library_dir = get_option('libdir')
  header_dir = get_option('includedir')
  module_dir = header_dir / 'bobyqa'  # gfortran does not look for modules in the system's include directory
endif

subdir('api')
subdir('classic')
subdir('packages')

bobyqa_without_nag_dep = declare_dependency(link_with: static, include_directories: 'api', dependencies: libm)
bobyqa_dep = declare_dependency(link_with: nag, dependencies: bobyqa_without_nag_dep)
meson.override_dependency('bobyqa', bobyqa_dep)
meson.override_dependency('bobyqa-without-nag', bobyqa_without_nag_dep)
