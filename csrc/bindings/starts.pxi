# The passes that starting points are made from.

def kmeans(points, weights, draws):
    """Return labels. Each cluster has a row of uniform `draws`, one for each centre to try."""
    cdef idx n_rows = len(points), n = count_nodes(points[0])
    cdef idx n_clusters = len(draws), n_trials = count_nodes(draws[0])
    cdef Rows rows = Rows(
        n_rows, reading(points, n_rows, n), reading(weights, n_rows), False, NULL, NULL, NULL, NULL
    )
    cdef const double *uniform = reading(draws, n_clusters, n_trials)
    labels = empty(n_rows, np.intp)
    cdef idx[::1] out = labels
    cdef Workspace work = workspace(kmeans_work(n_rows, n, n_clusters, n_trials))
    with nogil:
        fit_kmeans(n, &rows, n_clusters, n_trials, uniform, &out[0], work.data)
    return labels


def tally_rows(values, row_weights, shares, origins, counts, sums, scatters):
    """Add complete rows to the clusters' statistics about `origins`, in the shares given."""
    cdef idx n_rows = len(values), size = len(origins), n = count_nodes(origins[0])
    cdef Rows rows = Rows(
        n_rows, reading(values, n_rows, n), reading(row_weights, n_rows), False,
        reading(shares, n_rows, size), NULL, NULL, NULL,
    )
    cdef Mixture mixture = Mixture(n, size, NULL, reading(origins, size, n), NULL, NULL)
    cdef Statistics statistics = Statistics(
        0, writing(counts, size), writing(sums, size, n), writing(scatters, size, n, n)
    )
    cdef Outputs outputs = Outputs(NULL, NULL, NULL, NULL, NULL, &statistics, NULL, NULL, NULL)
    cdef Tails tails = Tails(NULL, 0, NULL, NULL)
    cdef Workspace work = workspace(sweep_work(n, size, False))
    with nogil:
        sweep(&mixture, &tails, &rows, &outputs, work.data)
