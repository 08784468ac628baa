# The M-step kernels as methods of one cluster's moments.

cdef class Cluster:
    """One cluster's covariances, from its statistics per diffusion time.

    They are taken about the point `shift` from the statistics' origin, by default the mean.
    `scaling` is 0, 1 or 2 for no scale, one scale, or one per node. `strength` multiplies the
    ridges. Graphs are in units where the covariance is exp(-ratio L). A loss is -2 times the mean
    log-likelihood, less N log(2 pi).
    """

    cdef Moments moments
    cdef const double[::1] counts, ratios
    cdef double[::1] storage
    cdef readonly object covariances, shift
    # None if every node varies, and otherwise which do.
    cdef readonly object varying

    def __cinit__(
        self, const double[::1] counts not None, const double[:, ::1] sums not None,
        const double[:, :, ::1] scatters not None, const double[::1] floors not None,
        const double[::1] ratios not None, shift=None,
    ):
        cdef idx n_times = counts.shape[0], n = floors.shape[0], t, i
        require(0 < n_times == sums.shape[0] == scatters.shape[0] == ratios.shape[0])
        require(0 < n == sums.shape[1] == scatters.shape[1] == scatters.shape[2] <= MAX_NODES)
        self.counts, self.ratios = counts, ratios
        self.storage = workspace(2 * (n_times + n))
        self.covariances = np.empty((n_times, n, n))
        self.shift = np.zeros(n) if shift is None else shift
        cdef double *centre = output(self.shift, (n,))
        cdef double *free = &self.storage[0]
        cdef double *shares = take(&free, n_times)
        cdef double *ridges = take(&free, n_times)
        cdef double n_rows = total(n_times, &counts[0])
        for t in range(n_times):
            shares[t], ridges[t] = counts[t] / n_rows, 0
            if shift is None:
                add_scaled(n, 1 / n_rows, &sums[t, 0], centre)
        self.moments = Moments(
            n, n_times, shares, &ratios[0], output(self.covariances, (n_times, n, n)), free,
            free + n, ridges, 0, 0,
        )
        with nogil:
            centre_moments(
                &self.moments, &counts[0], &sums[0, 0], &scatters[0, 0, 0], centre, &floors[0]
            )
        for i in range(n):
            if self.moments.raw_variances[i] <= 1e-3 * floors[i]:
                if self.varying is None:
                    self.varying = np.ones(n, dtype=bool)
                self.varying[i] = False

    @property
    def ridges(self):
        """Per time, as a multiple of the variances. Zero until set or found."""
        return tuple([self.moments.ridges[t] for t in range(self.moments.n_times)])

    @ridges.setter
    def ridges(self, ridges):
        cdef idx t
        for t in range(self.moments.n_times):
            self.moments.ridges[t] = ridges[t]
        note_least_ridge(&self.moments)

    def find_ridges(self):
        """Set the ridges from the evidence, and return whether a covariance is singular."""
        cdef double[::1] work = workspace(find_ridges_work(self.moments.n))
        cdef int status
        with nogil:
            status = find_ridges(&self.moments, &self.counts[0], &work[0])
        return checked(status) == SINGULAR

    cdef Moments shrunk(self, double strength) noexcept:
        cdef Moments moments = self.moments
        moments.strength = strength
        return moments

    def project(
        self, double strength, Scaling scaling, bint by_row_sums, double penalty,
        const unsigned char[:, ::1] mask, guess,
    ):
        """Solve the log-domain problem from a graph or None; return as `gaussians` does."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n
        cdef Solver solver = make_solver(n, mask, 1e-9, 10000, True)
        graph = np.zeros((n, n)) if guess is None else guess.copy()
        return self.complete(&moments, scaling, graph, np.empty(n), &solver, by_row_sums, penalty)

    def gaussians(self, double strength, Scaling scaling, graph not None, inverse_scales not None):
        """Fit the scales in place; return graph, inverse scales, factors, log dets and loss."""
        cdef Moments moments = self.shrunk(strength)
        return self.complete(&moments, scaling, graph, inverse_scales, NULL, False, 0)

    cdef tuple complete(
        self, const Moments *moments, Scaling scaling, graph, inverse_scales, const Solver *solver,
        bint by_row_sums, double penalty,
    ):
        cdef idx n = moments.n, n_times = moments.n_times
        factors, log_dets = np.empty((n_times, n, n)), np.empty(n_times)
        cdef double *factors_out = output(factors, (n_times, n, n))
        cdef double *log_dets_out = output(log_dets, (n_times,))
        cdef double *weights = output(graph, (n, n))
        cdef double *u = output(inverse_scales, (n,))
        cdef double[::1] work = workspace(max(project_work(n), heat_gaussians_work(n)))
        cdef Report report
        cdef double loss = 0
        cdef int status = OK
        with nogil:
            if solver != NULL:
                status = project(
                    moments, scaling, by_row_sums, penalty, solver, weights, u, &report, &work[0]
                )
            if status >= 0:
                status = heat_gaussians(
                    moments, scaling, weights, u, factors_out, log_dets_out, &loss, &work[0]
                )
        checked(status)
        return graph, inverse_scales, factors, log_dets, loss

    def refit(
        self, double strength, Scaling scaling, const Py_ssize_t[:, ::1] ends not None,
        double[:, ::1] graph not None, double[::1] u not None, double tol, idx max_iter,
        const unsigned char[::1] stop not None,
    ):
        """Refit the edges `ends` by likelihood, in place; return status, iterations, gradient."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n, n_edges = ends.shape[0], e
        cdef Report report
        cdef int status
        require(order(graph) == u.shape[0] == n and ends.shape[1] == 2 and stop.shape[0] == 1)
        for e in range(n_edges):
            require(0 <= ends[e, 0] < ends[e, 1] < n)
        cdef Refit problem = Refit(&moments, scaling, n_edges, NULL, tol, max_iter, &stop[0])
        if n_edges > 0:
            problem.ends = &ends[0, 0]
        cdef double[::1] work = workspace(refit_work(n, moments.n_times, n_edges))
        with nogil:
            status = refit(&problem, &graph[0, 0], &u[0], &report, &work[0])
        return checked(status), report.n_iter, report.gap

    def loss(
        self, double strength, const double[:, :, ::1] factors not None,
        const double[::1] log_dets not None,
    ):
        """Return the loss of any Gaussians that are centred where the covariances are."""
        cdef Moments moments = self.shrunk(strength)
        cdef double loss
        require(factors.shape[0] == log_dets.shape[0] == moments.n_times)
        require(factors.shape[1] == factors.shape[2] == moments.n)
        cdef double[::1] work = workspace(gaussian_loss_work(moments.n))
        with nogil:
            loss = gaussian_loss(&moments, &factors[0, 0, 0], &log_dets[0], &work[0])
        return loss
