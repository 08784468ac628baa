# The M-step kernels as methods of one cluster's moments.

cdef class Cluster:
    """One cluster's covariances about `shift`, from its statistics per diffusion time.

    `scaling` is 0, 1 or 2 for no scale, one scale, or one per node. `strength` multiplies the
    ridges that `find_ridges` sets. Graphs are in units where the covariance is exp(-ratio L).
    """

    cdef Moments moments
    cdef const double[::1] counts, ratios
    cdef double[::1] shares, ridges
    cdef readonly object covariances, raw_variances

    def __cinit__(
        self, const double[::1] counts not None, const double[:, ::1] sums not None,
        const double[:, :, ::1] scatters not None, const double[::1] shift not None,
        const double[::1] floors not None, const double[::1] ratios not None,
    ):
        cdef idx n_times = counts.shape[0], n = shift.shape[0], t
        require(0 < n_times == sums.shape[0] == scatters.shape[0] == ratios.shape[0])
        require(0 < n == sums.shape[1] == scatters.shape[1] == scatters.shape[2] <= MAX_NODES)
        require(floors.shape[0] == n)
        self.counts, self.ratios = counts, ratios
        self.shares, self.ridges = np.empty(n_times), np.zeros(n_times)
        cdef double n_rows = total(n_times, &counts[0])
        for t in range(n_times):
            self.shares[t] = counts[t] / n_rows
        self.covariances = np.empty((n_times, n, n))
        both = np.empty((2, n))
        self.raw_variances = both[0]
        cdef double[:, :, ::1] covariances = self.covariances
        cdef double[:, ::1] variances = both
        self.moments = Moments(
            n, n_times, &self.shares[0], &ratios[0], &covariances[0, 0, 0], &variances[0, 0],
            &variances[1, 0], &self.ridges[0], 0, 0,
        )
        with nogil:
            centre_moments(
                &self.moments, &counts[0], &sums[0, 0], &scatters[0, 0, 0], &shift[0], &floors[0]
            )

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
        const unsigned char[:, ::1] mask, double[:, ::1] graph not None,
    ):
        """Solve the log-domain problem in `graph`, from its content; return inverse scales."""
        cdef Moments moments = self.shrunk(strength)
        cdef Solver solver = make_solver(moments.n, mask, 1e-9, 10000, True)
        cdef Report report
        cdef int status
        require(order(graph) == moments.n)
        inverse_scales = np.empty(moments.n)
        cdef double[::1] u = inverse_scales, work = workspace(project_work(moments.n))
        with nogil:
            status = project(
                &moments, scaling, by_row_sums, penalty, &solver, &graph[0, 0], &u[0], &report,
                &work[0],
            )
        checked(status)
        return inverse_scales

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
        cdef double[::1] work = workspace(refit_work(n, n_edges))
        with nogil:
            status = refit(&problem, &graph[0, 0], &u[0], &report, &work[0])
        return checked(status), report.n_iter, report.gap

    def gaussians(
        self, double strength, Scaling scaling, const double[:, ::1] graph not None,
        double[::1] u not None,
    ):
        """Fit the inverse scales `u` in place; return each time's factor and log determinant."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n
        cdef int status
        require(order(graph) == u.shape[0] == n)
        factors, log_dets = np.empty((moments.n_times, n, n)), np.empty(moments.n_times)
        cdef double[:, :, ::1] factors_out = factors
        cdef double[::1] log_dets_out = log_dets, work = workspace(heat_gaussians_work(n))
        with nogil:
            status = heat_gaussians(
                &moments, scaling, &graph[0, 0], &u[0], &factors_out[0, 0, 0], &log_dets_out[0],
                &work[0],
            )
        checked(status)
        return factors, log_dets

    def loss(
        self, double strength, const double[:, :, ::1] factors not None,
        const double[::1] log_dets not None,
    ):
        """Return -2 times the Gaussians' mean log-likelihood, less N log(2 pi)."""
        cdef Moments moments = self.shrunk(strength)
        cdef double loss
        require(factors.shape[0] == log_dets.shape[0] == moments.n_times)
        require(factors.shape[1] == factors.shape[2] == moments.n)
        cdef double[::1] work = workspace(gaussian_loss_work(moments.n))
        with nogil:
            loss = gaussian_loss(&moments, &factors[0, 0, 0], &log_dets[0], &work[0])
        return loss
