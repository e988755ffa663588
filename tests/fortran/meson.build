core_files = [
  table_file, model_files, batch_file,
  powell_files, descent_files, unsized_files, cold_files, cold_unsized_files,
  iteration_files, '../../fortran/dispatch/dispatch.f90',
]
core = static_library('core', core_files, fortran_args: fortran_args + joining, include_directories: core_includes, link_with: common)
helpers = static_library('helpers', 'checks.f90', 'harness.f90', 'invariants.f90', link_with: [core, common])
foreach name : ['kernel_tests', 'powell_tests', 'adaptive_tests', 'shape_tests', 'merit_tests', 'qp_tests']
  test(name, executable(name, name + '.f90', link_with: [helpers, core, common], link_language: 'fortran'), timeout: 600)
endforeach
