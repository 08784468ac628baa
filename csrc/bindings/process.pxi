# A chain's densities, with the precisions that rows with missing cells need.

cdef class ChainModel:
    """Densities are given as in lags.pxi. `lags` is None, or coefficients, a density and a memory.

    The methods take `gains`, rows with guesses in their missing cells, and the positions of those.
    At most `width` of them may lie within L + 1 rows.
    """

    cdef Filter model
    # Whatever the pointers lead into.
    cdef list kept

    def __init__(self, prior, levels, double memory, lags):
        shares, starts, moves = prior
        cdef idx n = count_nodes(levels[0][0]), size = count_nodes(shares)
        self.kept = [prior, levels, lags]
        self.model.chain = Chain(size, reading(starts, size), reading(moves, size, size), 1)
        self.model.levels, self.model.memory = self.density(levels, shares, n), memory
        self.model.n_lags, self.model.innovation_memory = 0, 1
        if lags is not None:
            self.model.n_lags, self.model.innovation_memory = len(lags[0][0]), lags[2]
            self.model.coefficients = reading(lags[0], size, self.model.n_lags, n)
            self.model.innovations = self.density(lags[1], shares, n)

    cdef Density density(self, arrays, shares, idx n) except *:
        cdef Tails tails
        cdef Mixture clusters = make_density(arrays, shares, n, &tails)
        self.kept.append(empty((len(shares), n, n)))
        cdef double *precisions = writing(self.kept[len(self.kept) - 1], len(shares), n, n)
        find_precisions(&clusters, precisions)
        return Density(clusters, tails.freedoms, precisions)

    cdef Process process(self, gains, rows, const idx[::1] cells, idx width, double *work) except *:
        cdef idx n = self.model.levels.clusters.n_nodes, depth = self.model.n_lags + 1, i
        cdef idx size = cells.shape[0]
        cdef const idx *positions = NULL
        if size:
            positions = &cells[0]
        require(depth > 1 and width > 0)
        for i in range(size):
            require(cells[i] >= (cells[i - 1] + 1 if i else 0))
            require(i < width or cells[i] - cells[i - width] >= depth * n)
        return Process(
            &self.model, reading(gains, self.model.chain.size * depth, depth, n),
            reading(rows, len(rows), n), positions, size, 0, 0, 0,
            work, work + n, work + 2 * n, <idx *>(work + 2 * n + width),
        )

    def score(self, gains, rows, cells, beliefs, quadratics, out):
        """Write the log densities of the last rows, and bring the filter's state up to date.

        Any rows before them are the last L + 1 that the state has seen.
        """
        cdef idx size = self.model.chain.size, count = size * (self.model.n_lags + 1), t
        cdef idx width = quadratics.shape[2], n_rows = len(rows), first = n_rows - len(out)
        cdef Workspace work = workspace(size + 2 * (width + self.model.levels.clusters.n_nodes))
        cells = indices(cells)
        cdef Process p = self.process(gains, rows, cells, width, work.data + size)
        cdef Belief *state = <Belief *>writing(beliefs, count, 3)
        cdef double *forms = writing(quadratics, count + 1, width + 1, width)
        cdef double *found = writing(out, len(out))
        require(first >= 0)
        with nogil:
            reach_row(&p, first - 1)
            for t in range(first, n_rows):
                found[t - first] = score_row(&p, t, state, forms, width, work.data)

    def add_rows(self, gains, rows, cells, idx width, shares):
        """Return the banded matrix, a line from each diagonal entry, and the linear part."""
        cdef idx count = self.model.chain.size * (self.model.n_lags + 1), n_rows = len(rows), t
        cdef Workspace work = workspace(2 * (width + self.model.levels.clusters.n_nodes))
        cells = indices(cells)
        cdef Process p = self.process(gains, rows, cells, width, work.data)
        cdef const double *given = reading(shares, n_rows, count)
        matrix, linear = np.zeros((p.n_cells, width)), np.zeros(p.n_cells)
        cdef Quadratic band = Quadratic(
            writing(linear, p.n_cells), writing(matrix, p.n_cells, width), width - 1
        )
        with nogil:
            for t in range(n_rows):
                add_row(&p, t, given + t * count, band)
        return matrix, linear
