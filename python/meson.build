numpy_paths = run_command(
  py,
  ['-c', 'import numpy, numpy.f2py as f2py; print(numpy.get_include(), f2py.get_include(), sep="\\n")'],
  check: true,
).stdout().strip().splitlines()

# The core keeps no state outside a run, so it needs no GIL. NumPy learnt to say so along with free threading.
f2py_flags = py.get_variable('Py_GIL_DISABLED', 0).to_string() == '1' ? ['--freethreading-compatible'] : []

wrapper = custom_target(
  input: 'ext/core.pyf',
  output: '_coremodule.c',
  command: [py, '-m', 'numpy.f2py', '@INPUT@', '--build-dir', '@OUTDIR@', '--quiet'] + f2py_flags,
)
f2py_runtime = fs.copyfile(numpy_paths[1] / 'fortranobject.c')

py.extension_module(
  '_core',
  [wrapper, f2py_runtime, 'ext/interrupts.c', 'ext/many.c', 'ext/native_loop.c', 'ext/outcome.c', 'ext/python_loop.c', 'ext/start.c'],
  include_directories: '../fortran/api',
  c_args: ['-I' + numpy_paths[0], '-I' + numpy_paths[1], '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION'],
  link_with: [abi] + core_libraries,
  link_args: slim_link_args,
  link_language: link_language,
  dependencies: libm,
  install: true,
  subdir: 'bobyqa',
)

version_file = configure_file(
  input: 'ext/version.py.in',
  output: '_version.py',
  configuration: {'VERSION': meson.project_version()},
)
py.install_sources(version_file, subdir: 'bobyqa')
install_subdir('bobyqa', install_dir: py.get_install_dir(), exclude_files: ['_version.pyi'])
