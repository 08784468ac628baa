"""What a user should be told about the data. A check yields messages, given the evidence."""

from ghmm._checks import assumptions, degeneracy, misreading, order, sentinels, sizes, tails, units

# These take a `Survey`, and should not wait for the long work.
BEFORE_FIT = (
    misreading.transposed,
    misreading.counters,
    misreading.line_of_totals,
    misreading.data_as_names,
    assumptions.few_values,
    sizes.too_many_components,
)
# These take the `Evidence` of a finished fit.
AFTER_FIT = (
    sentinels.sentinels,
    tails.heavy_tails,
    assumptions.opposed_columns,
    order.dependent_rows,
    sizes.small_weights,
    degeneracy.constant_columns,
    degeneracy.constant_sum,
    sizes.small_clusters,
    degeneracy.singular_clusters,
    units.far_from_unit,
)
