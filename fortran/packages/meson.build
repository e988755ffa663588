# Files for pkg-config and CMake. They find everything from where they lie, so the installation can be moved.
if get_option('python')
  paths = {'HEADERS': '../include', 'MODULES': '../include'}
else
  paths = {'HEADERS': fs.relative_to(get_option('prefix') / header_dir, get_option('prefix') / library_dir)}
  paths += {'MODULES': paths['HEADERS'] / 'bobyqa'}
endif
paths += {'VERSION': meson.project_version(), 'RUNTIME': fc.get_id() == 'gcc' ? '-lgfortran' : ''}

variants = {
  'bobyqa': ['-I${modules}/nag', '-lbobyqa_nag'],
  'bobyqa-ilp64': ['-I${modules}/ilp64', '-lbobyqa_ilp64'],
  'bobyqa-without-nag': ['', ''],
}
foreach name, flags : variants
  configure_file(
    input: 'bobyqa.pc.in',
    output: name + '.pc',
    configuration: paths + {'NAME': name, 'CLASSIC_MODULES': flags[0], 'CLASSIC_LIBRARY': flags[1]},
    install_dir: library_dir / 'pkgconfig',
    install_tag: 'devel',
  )
endforeach

foreach name : ['bobyqa-config.cmake', 'bobyqa-config-version.cmake']
  configure_file(input: name + '.in', output: name, configuration: paths, install_dir: library_dir / 'cmake' / 'bobyqa', install_tag: 'devel')
endforeach
