"""What users pass, as plain rows."""

from ghmm._input.ids import complete_names, number_groups
from ghmm._input.limits import MAX_CELLS, MAX_LAGS, MAX_STEPS, MAX_TIMES, check_columns
from ghmm._input.limits import check_enough_rows, check_same_columns, check_size
from ghmm._input.mask import read_mask
from ghmm._input.open import Input, open_series, open_table
from ghmm._input.per_row import read_groups, read_times
from ghmm._input.recordings import is_list_of_tables, stack
from ghmm._input.table import RowReader, as_numbers, as_row, index_of, is_dask, like, native
from ghmm._input.time_order import Layout, find_layout, wall_clock
