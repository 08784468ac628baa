# The M-step kernels as methods of one cluster's moments.

cdef class Cluster:
    """One cluster's covariances, from its statistics per diffusion time.

    They are taken about the point `shift` from the statistics' origin, by default the mean.
    `scaling` is 0, 1 or 2 for no scale, one scale, or one per node. `strength` multiplies the
    ridges. Graphs are in units where the covariance is exp(-ratio L). A loss is -2 times the mean
    log-likelihood, less N log(2 pi).
    """

    cdef Moments moments
    cdef Workspace storage
    cdef const double *counts
    cdef readonly object covariances, shift
    cdef object target
    # None if every node varies, and otherwise which do.
    cdef readonly object varying

    def __cinit__(self, counts, sums, scatters, floors, ratios, shift=None):
        cdef idx n_times = len(counts), n = count_nodes(floors), t, i
        cdef const double *first = reading(sums, n_times, n)
        cdef const double *second = reading(scatters, n_times, n, n)
        cdef const double *least = reading(floors, n)
        self.covariances = empty((n_times, n, n))
        self.shift = empty(n) if shift is None else shift
        cdef double *centre = writing(self.shift, n)

        self.storage = workspace(4 * n_times + 2 * n)
        cdef double *free = self.storage.data
        cdef double *own_counts = take(&free, n_times)
        cdef double *own_ratios = take(&free, n_times)
        cdef double *shares = take(&free, n_times)
        cdef double *ridges = take(&free, n_times)
        copy(n_times, reading(counts, n_times), own_counts)
        copy(n_times, reading(ratios, n_times), own_ratios)
        cdef double n_rows = total(n_times, own_counts)
        require(n_rows > 0)
        if shift is None:
            clear(n, centre)
        for t in range(n_times):
            shares[t], ridges[t] = own_counts[t] / n_rows, 0
            if shift is None:
                add_scaled(n, 1 / n_rows, first + t * n, centre)
        self.counts = own_counts
        self.moments = Moments(
            n, n_times, shares, own_ratios, writing(self.covariances, n_times, n, n), free,
            free + n, NULL, ridges, 0, 0, 0,
        )
        # The GIL is kept: this is too quick to repay queueing for it again.
        centre_moments(&self.moments, own_counts, first, second, centre, least)
        for i in range(n):
            if self.moments.raw_variances[i] <= 1e-3 * least[i]:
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

    def shrink_towards(self, variances):
        """Use these in place of the cluster's own."""
        self.moments.target = reading(variances, self.moments.n)
        self.target = variances

    def find_ridges(self):
        """Set the ridges from the evidence, and return whether a covariance is singular."""
        cdef Workspace work = workspace(find_ridges_work(self.moments.n))
        with nogil:
            status = find_ridges(&self.moments, self.counts, work.data)
        return checked(status) == SINGULAR

    cdef Moments shrunk(self, double strength) noexcept:
        cdef Moments moments = self.moments
        moments.strength = strength
        return moments

    def project(
        self, double strength, Scaling scaling, bint signed_weights, double penalty, mask, graph,
        inverse_scales, double tol, const unsigned char[::1] stop not None,
    ):
        """Solve the log-domain problem in place, from the graph and the scales given."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n
        require(stop.shape[0] == 1)
        cdef Projection settings = Projection(scaling, signed_weights, penalty, tol, &stop[0])
        cdef Solver solver = make_solver(n, mask, 1e-9, 10000, True)
        cdef double *weights = writing(graph, n, n)
        cdef double *u = writing(inverse_scales, n)
        cdef Workspace work = workspace(project_work(n))
        with nogil:
            status = project(&moments, &settings, &solver, weights, u, work.data)
        checked(status)

    def free(self, double strength):
        """Return the factors and log dets of the shrunk covariance, at one time."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n
        require(moments.n_times == 1)
        factors, log_dets = empty((1, n, n)), empty(1)
        cdef double *factor = writing(factors, 1, n, n)
        cdef double *log_det = writing(log_dets, 1)
        cdef Workspace work = workspace(n * n)
        with nogil:
            status = free_gaussian(&moments, 1, factor, log_det, work.data)
        checked(status)
        return factors, log_dets

    def gaussians(self, double strength, Scaling scaling, graph, inverse_scales):
        """Fit the scales in place; return graph, inverse scales, factors, log dets and loss."""
        cdef Moments moments = self.shrunk(strength)
        cdef idx n = moments.n, n_times = moments.n_times
        factors, log_dets = empty((n_times, n, n)), empty(n_times)
        cdef double *factors_out = writing(factors, n_times, n, n)
        cdef double *log_dets_out = writing(log_dets, n_times)
        cdef double *weights = writing(graph, n, n)
        cdef double *u = writing(inverse_scales, n)
        cdef Workspace work = workspace(heat_gaussians_work(n))
        cdef double loss = 0
        with nogil:
            status = heat_gaussians(
                &moments, scaling, weights, u, factors_out, log_dets_out, &loss, work.data
            )
        checked(status)
        return graph, inverse_scales, factors, log_dets, loss

    def refit(
        self, double strength, Scaling scaling, support, graph, inverse_scales, double tol,
        idx max_iter, const unsigned char[::1] stop not None, double n_rows=1,
    ):
        """Refit by likelihood, in place, the edges of a `Support`.

        Its pull is weighed against so many rows. Return the status, the iterations and the
        gradient's size.
        """
        cdef Moments moments = self.shrunk(strength)
        cdef const idx[::1] ends = indices(np.append(support.ends, 0))
        cdef idx n = moments.n, n_edges = len(support.signs), e
        cdef double *weights = writing(graph, n, n)
        cdef double *u = writing(inverse_scales, n)
        cdef Report report
        require(stop.shape[0] == 1 and ends.shape[0] == 2 * n_edges + 1)
        for e in range(2 * n_edges):
            if not 0 <= ends[e] < n:
                require(False)
        cdef Refit problem = Refit(
            &moments, scaling, n_edges, &ends[0], reading(support.signs, n_edges),
            reading(support.pull, 2, n_edges), n_rows, tol, max_iter, &stop[0],
        )
        cdef Workspace work = workspace(refit_work(n, moments.n_times, n_edges))
        with nogil:
            status = refit(&problem, weights, u, &report, work.data)
        return checked(status), report.n_iter, report.gap

    def loss(self, double strength, factors, log_dets):
        """Return the loss of any Gaussians that are centred where the covariances are."""
        cdef Moments moments = self.shrunk(strength)
        cdef const double *factors_in = reading(factors, moments.n_times, moments.n, moments.n)
        cdef const double *log_dets_in = reading(log_dets, moments.n_times)
        cdef Workspace work = workspace(gaussian_loss_work(moments.n))
        if moments.n <= 64:
            return gaussian_loss(&moments, factors_in, log_dets_in, work.data)
        with nogil:
            loss = gaussian_loss(&moments, factors_in, log_dets_in, work.data)
        return loss
