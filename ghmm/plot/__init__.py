"""Pictures of a fitted model. Each function draws on the axes given, or new ones, and returns them.

Needs matplotlib. The colours are Okabe and Ito's, and viridis, which suit colour-blind readers.
"""

from ghmm.plot._fit import convergence, means, selection
from ghmm.plot._networks import adjacency, difference, graphs
from ghmm.plot._timeline import timeline

__all__ = ["adjacency", "convergence", "difference", "graphs", "means", "selection", "timeline"]
