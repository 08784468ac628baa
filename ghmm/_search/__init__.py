"""The search for the best mixture: starts, moves and the choice of K."""

from ghmm._search.columns import ENOUGH_ROWS, find_counters, last_digit
from ghmm._search.problem import TINY, Problem, Search
from ghmm._search.sample import PILOT, DataSummary, child_rng, fill_gaps, inliers, sample_size
from ghmm._search.stages import FitReport
