"""ghmm's kernels, called from Cython (`heatlink.em`) and from C (`heatlink.graphs`)."""
