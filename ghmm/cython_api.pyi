# This extension has no Python interface: Cython modules cimport it through cython_api.pxd.
