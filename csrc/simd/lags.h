/* The steps of a pass over the lags, which work on the lines of panels. */

static void subtract_lag(ptrdiff_t n_rows, double gain, double origin,
                         const double *__restrict line, double *__restrict out)
{
    for (ptrdiff_t i = 0; i < n_rows; i++)
        out[i] -= gain * (line[i] - origin);
}

static void weigh_line(ptrdiff_t n_rows, const double *__restrict gains, double origin,
                       const double *__restrict line, double *__restrict out)
{
    /* Values are worked out before they are chosen, so that the loop vectorises. */
    for (ptrdiff_t i = 0; i < n_rows; i++) {
        const double value = gains[i] * (line[i] - origin);
        out[i] = gains[i] != 0 ? value : 0.0;
    }
}
