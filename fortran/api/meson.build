# So that a C++ exception from the objective frees the solver.
unwinding = cc.get_supported_arguments('-fexceptions')

abi = static_library(
  'abi',
  ['abi.f90', 'abi_fits.f90', 'abi_ledger.f90', 'abi_results.f90', 'statement.f90'],
  files('../search/beginning.f90', '../search/branching.f90', '../search/lattice.f90', '../search/lattice_descent.f90'),
  files('../search/neighbours.f90', '../search/regression.f90', '../search/subproblem.f90', '../search/sweeps.f90'),
  files('../search/exchanges.f90', '../search/sweep_points.f90', '../search/feasibility.f90'),
  files('../search/fresh_points.f90', '../search/moves.f90', '../search/units.f90', '../search/visits.f90'),
  fortran_args: fortran_args,
  link_with: core_libraries,
  pic: true,
)
core_modules = [abi.private_dir_include(), common.private_dir_include(), dispatch.private_dir_include()]
c_door = static_library(
  'c_door',
  ['minimize.c', 'record.c', 'results.c', 'solver.c', 'task.c', 'wording.c'],
  c_args: unwinding,
  pic: true,
)

# Everything but the NAG door, for C and Fortran alike. Only the module and Powell's call need a Fortran run time.
static = static_library(
  'bobyqa_static',
  ['bobyqa.f90', 'owners.c'],
  ['../classic/bobyqa_module.f90', '../classic/powell_call.f90', '../classic/powell_external.f90', '../classic/width.f90'],
  fortran_args: fc.get_supported_arguments('-frecursive', '-Wno-unused-dummy-argument'),
  include_directories: core_modules,
  link_whole: [c_door, abi] + core_libraries,
  pic: true,
  install: true,
  install_dir: library_dir,
)

export_args = cc.get_supported_link_arguments('-Wl,--version-script=' + meson.current_source_dir() / 'exports.map')
if host_machine.system() == 'darwin'
  export_args = []
  foreach word : fs.read('exports.map').split()
    if word.startswith('bobyqa_')
      export_args += '-Wl,-exported_symbol,_' + word.strip(';')
    endif
  endforeach
elif host_machine.system() == 'windows'
  export_args += cc.get_supported_link_arguments('-static')  # so that the DLL needs none of MinGW's
endif
shared_library(
  'bobyqa',
  objects: [c_door.extract_all_objects(recursive: false), abi.extract_all_objects(recursive: false)],
  link_with: [dispatchers['dispatch_adaptive']] + core_copies + [common],
  link_args: export_args + slim_link_args,
  link_depends: 'exports.map',
  link_language: link_language,
  dependencies: libm,
  kwargs: get_option('python') ? {'install_dir': library_dir} : {'soversion': '2'},  # a wheel cannot hold symbolic links
  install: true,
)

module_command = fc.cmd_array() + ['-fsyntax-only', '-J', '@OUTDIR@', '@INPUT@']
custom_target(input: 'bobyqa.f90', output: 'bobyqa.mod', command: module_command, install: true, install_dir: module_dir, install_tag: 'devel')
install_data('bobyqa.h', install_dir: header_dir, install_tag: 'devel')
install_data('bobyqa.f90', install_dir: module_dir, install_tag: 'devel')
