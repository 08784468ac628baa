"""Where BIC misjudges the number of a chain's regimes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ghmm._common.threads import Workers
from ghmm._common.types import Floats
from ghmm._em.loop import Run
from ghmm._hmm.columnwise import evidence_for_two
from ghmm._hmm.lags import USUAL_LAGS
from ghmm._hmm.markov import lags_of

# The last so many regimes are taken for spare ones, if there are as many before them.
_N_SPARE = 4
# A regime must earn this multiple of what a spare one does, or this share of the whole gain.
_MULTIPLE, _SHARE = 3, 0.05


def revised_bics(rows: Any, runs: Sequence[Run], bics: Floats, workers: Workers) -> Floats:
    """Return the criterion for fits of ascending K, given their sample. The best keeps its BIC."""
    found, sizes = bics.copy(), np.array([run.n_components for run in runs])
    for i, run in enumerate(runs[1:], 1):
        prior: Any = run.mixture.prior
        # By switching at most rows, a chain only dodges the price of its lags.
        if lags_of(run.mixture) and prior.weights @ prior.transmat.diagonal() < 0.5:
            found[i] = np.inf
    # The slope heuristic: no model fits a real series, so spare regimes gain more than chance. But
    # if the last ones are the best, and the lags leave nothing unexplained, they may be real.
    misfit = (lags := lags_of(runs[0].mixture)) and lags.memory > 1
    if len(runs) >= 2 * _N_SPARE and (misfit or found.argmin() <= len(runs) - _N_SPARE):
        deviances = -2 * np.array([run.statistics.log_likelihood for run in runs])
        spare = np.sort(-np.diff(deviances[-_N_SPARE - 1 :]))[(_N_SPARE - 1) // 2]
        paid = np.ptp(bics - deviances) / np.ptp(sizes)
        found += sizes * np.clip(_MULTIPLE * spare - paid, 0, _SHARE * (found[0] - found.min()))
    if found.argmin() == 0 and sizes[:2].tolist() == [1, 2]:
        earlier = rows.earlier_rows()[:USUAL_LAGS]
        windows = np.dstack([*earlier, rows.table.values]).swapaxes(0, 1)
        labels = rows.evaluate(runs[1].mixture, "labels", workers)
        # Without lags, slow noise would pass this test.
        if (earlier or rows.memory == 1) and (gain := evidence_for_two(windows, labels)) > 0:
            found[0] = found[1:].min() + gain
    return found + (bics - found)[found.argmin()]
