fs = import('fs')
cc = meson.get_compiler('c')
fc = meson.get_compiler('fortran')

# No fused multiply-add, so that every CPU gives the same bits. No static locals, so that threads are safe.
fortran_args = fc.get_supported_arguments(
  '-frecursive',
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
# Only the entry points of a shared library are kept.
slim_link_args = cc.get_supported_link_arguments('-Wl,--gc-sections', '-Wl,--exclude-libs,ALL')
if get_option('buildtype') == 'release'
  slim_link_args += cc.get_supported_link_arguments('-Wl,--strip-all')
endif
x86 = host_machine.cpu_family() == 'x86_64' and cc.get_id() in ['gcc', 'clang']

# Every evaluation passes through these, so they are read as one file, in which their calls can be inlined.
# Each keeps its name in a file of its own, since meson orders the build by one module a file.
join = [find_program('python3', native: true), files('dispatch/join.py'), '@OUTPUT@']
driver_files = []
driver = []
foreach name : [
  'kinds', 'elementary', 'alarm', 'status', 'choices', 'options', 'problem', 'constraints', 'linear_rows', 'shelf',
  'point_record', 'space', 'outputs', 'loss', 'reader', 'watch', 'gate', 'ledger', 'pending', 'method', 'run',
]
  driver_files += files(f'common/@name@.f90')
  alias = f'module bobyqa_@name@\n    use bobyqa_driver\nend module bobyqa_@name@'
  driver += configure_file(input: 'source.f90.in', output: name + '.f90', configuration: {'SOURCE': alias})
endforeach
driver += configure_file(input: driver_files, output: 'driver.F90', command: join + ['driver', 'public', 'driver:', driver_files])

# All that does not touch the set of points is compiled once.
common = static_library(
  'compiled_once',
  driver,
  'common/adoption.f90',
  'common/arithmetic.f90',
  'common/covariance.f90',
  'common/dense.f90',
  'common/dice.f90',
  'common/machine.c',
  'common/nonnegative.f90',
  'common/pairs.f90',
  'common/singular.f90',
  'common/tolerance.f90',
  'common/weighing.f90',
  'core/tuning.f90',
  'core/constraints/elastic_qp.f90',
  'core/linalg/cholesky.f90',
  'core/linalg/kernels.f90',
  'core/linalg/long_kernels.f90',
  'core/linalg/products.f90',
  'core/linalg/short_kernels.f90',
  'core/linalg/storage.f90',
  'core/linalg/vectors.F90',
  'core/model/batch.f90',
  'core/adaptive/signals.f90',
  'core/adaptive/intervals/profiler.f90',
  'core/adaptive/intervals/quantiles.f90',
  'core/adaptive/intervals/valley.f90',
  'core/adaptive/kinks/bundle.f90',
  'core/adaptive/kinks/crease.f90',
  'core/adaptive/kinks/follower.f90',
  'core/adaptive/kinks/room.f90',
  'core/adaptive/start/chords.f90',
  'core/adaptive/divergence.f90',
  'core/adaptive/extrapolation.f90',
  'core/adaptive/finish/edge_test.f90',
  'core/adaptive/start/power_law.f90',
  'core/adaptive/measure/ladder.f90',
  'core/adaptive/measure/prober.f90',
  'core/adaptive/measure/ray.f90',
  'core/adaptive/finish/error_survey.f90',
  'core/adaptive/finish/hessian_survey.f90',
  'core/adaptive/finish/jacobian_survey.f90',
  c_args: x86 ? ['-DBOBYQA_X86_KERNELS'] : [],
  fortran_args: fortran_args + fc.get_supported_arguments('-fopenmp-simd', '-ffree-line-length-none'),
  include_directories: 'core',
  pic: true,
)

subdir('core')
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
