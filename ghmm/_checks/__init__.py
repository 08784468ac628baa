"""What a user should be told about the data. A check yields messages, given the evidence."""

from ghmm._checks import assumptions, degeneracy, lost_readings, misreading, outliers, sorting

# These take a `Survey`, and should not wait for the long work.
BEFORE_FIT = (
    misreading.counters,
    misreading.line_of_totals,
    misreading.data_as_names,
    lost_readings.filled_in,
    assumptions.few_values,
    degeneracy.too_many_components,
)
# These take the `Evidence` of a finished fit.
AFTER_FIT = (
    outliers.sentinels,
    assumptions.long_stays,
    sorting.sorted_groups,
    degeneracy.small_weights,
    degeneracy.constant_columns,
    degeneracy.determined_columns,
    degeneracy.small_clusters,
    assumptions.far_from_unit,
)
