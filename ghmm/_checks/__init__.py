"""What a user should be told about the data. A check is a function that yields messages."""

from ghmm._checks import fit, table

# These take a `DataSummary`, and should not wait for the long work.
BEFORE_FIT = (
    table.counters,
    table.codes,
    table.line_of_totals,
    table.data_as_names,
    table.filled_in,
    table.too_many_components,
    table.small_weights,
    table.constant_columns,
)
# These take a `FitReport`.
AFTER_FIT = fit.bad_cells, fit.determined_columns, fit.small_clusters, fit.far_from_unit
