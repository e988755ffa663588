# A directory of its own, since these modules have the same names as those for 32 bits.
foreach name : ['nag_library', 'bobyqa_module']
  custom_target(input: wide[name], output: name + '.mod', command: module_command, install: true, install_dir: module_dir / 'ilp64', install_tag: 'devel')
  configure_file(input: wide[name], output: name + '.f90', copy: true, install_dir: module_dir / 'ilp64', install_tag: 'devel')
endforeach
