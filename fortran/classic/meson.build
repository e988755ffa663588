nag = static_library(
  'bobyqa_nag',
  'e04jcf.f90',
  'errors.f90',
  'nag_library.f90',
  'utilities.f90',
  fortran_args: fortran_args,
  link_with: static,
  include_directories: [abi.private_dir_include(), common.private_dir_include(), dispatch.private_dir_include()],
  pic: true,
  install: true,
  install_dir: library_dir,
)

# In a directory of its own, so that it need not hide the real NAG Library's module.
custom_target(input: 'nag_library.f90', output: 'nag_library.mod', command: module_command, install: true, install_dir: module_dir / 'nag', install_tag: 'devel')
install_data('nag_library.f90', install_dir: module_dir / 'nag', install_tag: 'devel')
