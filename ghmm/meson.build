py.install_sources(
  '__init__.py',
  '_checks.py',
  '_core.pyi',
  'cython_api.pyi',
  'datasets.py',
  'metrics.py',
  'py.typed',
  subdir: 'ghmm',
)

folders = [
  '_common',
  '_em',
  '_estimators',
  '_graphs',
  '_hmm',
  '_input',
  '_results',
  '_search',
  '_storage',
  'plot',
]
foreach folder : folders
  install_subdir(
    folder,
    install_dir: py.get_install_dir() / 'ghmm',
    exclude_directories: '__pycache__',
    install_tag: 'python-runtime',
  )
endforeach
