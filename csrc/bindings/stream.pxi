# Rows one at a time. Densities are given as in lags.pxi.

cdef class Judge(ChainModel):
    """A chain and its alarm, and the stream's state, which `run` changes in place."""

    cdef Alarm alarm
    cdef StreamState state
    cdef Workspace work

    def __init__(self, prior, levels, double memory, lags, limits, bounds, state):
        # After the lags' memory comes the alarm's density of the innovations, and its `drifts`.
        ChainModel.__init__(self, prior, levels, memory, lags)
        n_rows, states, rows, continued, runs, given = state
        cdef idx n = self.model.levels.clusters.n_nodes, size = len(prior[0]), depth = len(rows)
        self.kept += [limits, bounds, state]
        if lags is not None:
            self.alarm.innovations = self.density(lags[3], prior[0], n)
            self.alarm.drifts = reading(lags[4], size, n)
        self.alarm.limits, self.alarm.bounds = reading(limits, n), reading(bounds, 2, n)
        require(depth > self.model.n_lags)
        self.state = StreamState(
            depth, writing(n_rows, 1), writing(states, size), writing(rows, depth, n),
            writing(continued, depth, size), writing(runs, 2, n), writing(given, 1, n),
        )
        self.work = workspace(alarm_work(n, size, self.model.n_lags))

    def run(self, rows, sound=None):
        """Return a verdict for each row, up to the first that is too far to judge.

        `sound` is the same rows with their bad cells missing. One row within bounds needs none.
        """
        cdef idx n = self.model.levels.clusters.n_nodes, n_rows = len(rows), i = 0
        cdef idx width = verdict_size(self.model.chain.size)
        verdicts = empty((n_rows, width))
        cdef const double *given = reading(rows, n_rows, n)
        cdef double *out = writing(verdicts, n_rows, width)
        if sound is None and (n_rows != 1 or is_out_of_bounds(n, given, self.alarm.bounds)):
            return verdicts[:0]
        cdef const double *kept = given if sound is None else reading(sound, n_rows, n)
        if n_rows == 1:
            # With the GIL held, threads that share a stream cannot tear its state.
            return verdicts if self.judge(given, kept, out) else verdicts[:0]
        with nogil:
            while i < n_rows and self.judge(given + i * n, kept + i * n, out + i * width):
                i += 1
        return verdicts[:i]

    cdef bint judge(self, const double *row, const double *sound, double *out) noexcept nogil:
        return OK == judge_row(
            &self.model, &self.alarm, &self.state, row, sound, out, self.work.data
        )


def out_of_bounds(rows, bounds):
    """Return whether each row has a cell below the first line of `bounds`, or above the second."""
    cdef idx n_rows = len(rows), n = count_nodes(bounds[0]), i
    cdef const double *given = reading(rows, n_rows, n)
    cdef const double *lines = reading(bounds, 2, n)
    found = empty(n_rows, bool)
    cdef unsigned char *out = <unsigned char *>data_of(found, "?", PyBUF_WRITABLE, n_rows, -1, -1)
    with nogil:
        for i in range(n_rows):
            out[i] = is_out_of_bounds(n, given + i * n, lines)
    return found


def blame_cells(rows, clusters_of_rows, arrays):
    """Judge each row in its cluster: its squared distance, its cells, the oddest, and its mean."""
    cdef const idx[::1] labels = indices(clusters_of_rows)
    cdef idx n_rows = len(labels), size = len(arrays[0]), n = count_nodes(arrays[0][0]), i
    for i in range(n_rows):
        require(0 <= labels[i] < size)
    cdef Tails tails
    ones, found = np.ones(size), empty((n_rows, 4))
    cdef Mixture clusters = make_density(arrays, ones, n, &tails)
    cdef Workspace work = workspace(size * n * n + gaps_work(n))
    cdef Density density = Density(clusters, NULL, work.data)
    cdef Gaps gaps = make_gaps(n, work.data + size * n * n)
    cdef const double *given = reading(rows, n_rows, n)
    cdef double *out = writing(found, n_rows, 4)
    cdef Blame blame
    with nogil:
        find_precisions(&clusters, work.data)
        for i in range(n_rows):
            blame = blame_cell(&density, labels[i], given + i * n, -1, NULL, &gaps)
            out[4 * i], out[4 * i + 1] = blame.fit.distance, blame.fit.n_seen
            out[4 * i + 2], out[4 * i + 3] = blame.column, blame.expected
    return found


def longest_runs(rows, fresh, runs, longest):
    """Go on with the `runs` of one value in each column, which begin anew at the `fresh` rows."""
    cdef idx n_rows = len(rows), n = count_nodes(longest), i, j
    cdef const double *given = reading(rows, n_rows, n)
    cdef const unsigned char *anew = <unsigned char *>data_of(fresh, "?", 0, n_rows, -1, -1)
    cdef double *state = writing(runs, 2, n)
    cdef double *most = writing(longest, n)
    with nogil:
        for i in range(n_rows):
            if anew[i]:
                clear(n, state + n)
            extend_runs(n, given + i * n, state)
            for j in range(n):
                most[j] = max(most[j], state[n + j])
