"""ghmm's kernels, called from Cython (`em` and `live`) and from C (`graphs`)."""
