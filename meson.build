project(
  'bobyqa',
  'c',
  'fortran',
  version: '2.0.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11', 'warning_level=1'],
)

subdir('fortran')
if get_option('python')
  subdir('python')
endif
if get_option('tests')
  subdir('tests/fortran')
endif
