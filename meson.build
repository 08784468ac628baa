project(
  'ghmm',
  'c',
  'cython',
  version: '0.4.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.4',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)

subdir('csrc')
subdir('ghmm')
