classic_arguments = {
  'fortran_args': fortran_args,
  'link_with': static,
  'include_directories': core_modules,
  'pic': true,
  'install': true,
  'install_dir': library_dir,
}
nag = static_library('bobyqa_nag', 'e04jcf.f90', 'errors.f90', 'nag_library.f90', 'utilities.f90', kwargs: classic_arguments)

# All the classic calls again, for callers whose integers have 64 bits.
wide = {}
foreach name : ['width', 'e04jcf', 'errors', 'utilities', 'powell_call', 'powell_external', 'nag_library', 'bobyqa_module']
  text = fs.read(name + '.f90').replace('c_int32_t', 'c_int64_t').replace('classic_width', 'classic_width64').strip()
  wide += {name: configure_file(input: '../source.f90.in', output: name + '_ilp64.f90', configuration: {'SOURCE': text})}
endforeach
static_library(
  'bobyqa_ilp64',
  [wide['width'], wide['e04jcf'], wide['errors'], wide['utilities'], wide['powell_call'], wide['powell_external']],
  kwargs: classic_arguments,
)

# nag_library is in a directory of its own, so that it need not hide the real NAG Library's module.
foreach name, directory : {'nag_library': module_dir / 'nag', 'bobyqa_module': module_dir}
  custom_target(input: name + '.f90', output: name + '.mod', command: module_command, install: true, install_dir: directory, install_tag: 'devel')
  install_data(name + '.f90', install_dir: directory, install_tag: 'devel')
endforeach
subdir('ilp64')
