abi = static_library('abi', 'abi.f90', 'statement.f90', fortran_args: fortran_args, link_with: core_libraries, pic: true)
c_door = static_library('c_door', 'minimize.c', pic: true)

# Everything but the NAG door, for C and Fortran alike. Only the module's object needs a Fortran run time.
static = static_library(
  'bobyqa_static',
  'bobyqa.f90',
  fortran_args: fc.get_supported_arguments('-frecursive'),
  link_whole: [c_door, abi] + core_libraries,
  pic: true,
  install: true,
  install_dir: library_dir,
)

export_args = cc.get_supported_link_arguments('-Wl,--version-script=' + meson.current_source_dir() / 'exports.map')
if host_machine.system() == 'darwin'
  foreach name : ['minimize', 'create', 'ask', 'tell', 'stop', 'get_result', 'copy', 'destroy']
    export_args += '-Wl,-exported_symbol,_bobyqa_' + name
  endforeach
endif
shared_library(
  'bobyqa',
  link_whole: c_door,
  link_with: [abi] + core_libraries,
  link_args: export_args,
  link_depends: 'exports.map',
  link_language: link_language,
  dependencies: libm,
  kwargs: get_option('python') ? {} : {'soversion': '1'},  # a wheel cannot hold symbolic links
  install: true,
  install_dir: library_dir,
)

module_command = fc.cmd_array() + ['-fsyntax-only', '-J', '@OUTDIR@', '@INPUT@']
custom_target(input: 'bobyqa.f90', output: 'bobyqa.mod', command: module_command, install: true, install_dir: module_dir, install_tag: 'devel')
install_data('bobyqa.h', install_dir: header_dir, install_tag: 'devel')
install_data('bobyqa.f90', install_dir: module_dir, install_tag: 'devel')
