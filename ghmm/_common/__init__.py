"""What every layer shares: types, checks, errors and threads."""

from ghmm._common.checks import import_extra, listing, name_clusters, name_columns, refuse, warn
from ghmm._common.matrices import by_pair, centred, deviations, laplacian, n_edges, quantiles
from ghmm._common.matrices import robust_spread, standardised
from ghmm._common.rows import LARGEST, Outliers, Rows, RowSummary, checked, column_labels
from ghmm._common.rows import find_outliers, rows_by_code
from ghmm._common.threads import Workers, update_cost, working
from ghmm._common.types import Array, Arrays, Bools, Floats, Ints, Output, R, Records, Shapes, T
