project('heatlink', 'c', 'cython')

py = import('python').find_installation(pure: false)
ghmm_include = run_command(py, '-P', '-c', 'import ghmm; print(ghmm.get_include())', check: true).stdout().strip()

# Cython finds ghmm/cython_api.pxd on sys.path. No module links to anything.
py.extension_module('em', 'heatlink/em.pyx', subdir: 'heatlink', install: true)
py.extension_module('live', 'heatlink/live.pyx', subdir: 'heatlink', install: true)
py.extension_module('graphs', 'heatlink/graphs.c', c_args: '-I' + ghmm_include, subdir: 'heatlink', install: true)
py.install_sources('heatlink/__init__.py', subdir: 'heatlink')
