"""Warnings about data that cannot be a heat kernel's, whose largest eigenvalue is one."""

import math
from collections.abc import Iterator

import numpy as np

from ghmm._checks.evidence import Evidence
from ghmm._common.errors import name_columns
from ghmm._common.spread import main_direction
from ghmm._common.types import Floats


def far_from_unit(evidence: Evidence) -> Iterator[str]:
    if evidence.model.scaled:
        return
    moments, counts = evidence.moments, evidence.sizes
    for k in np.flatnonzero(counts >= 2.5).tolist():
        covariance = moments.totals(k).covariance
        largest = _main_variance(covariance)
        # Sampling alone takes it this high on pure noise.
        noise = (1 + np.sqrt(len(covariance) / counts[k])) ** 2
        if not 0.1 < largest < 3 * noise:
            widest = name_columns([int(np.diag(covariance).argmax())], evidence.data.names)
            yield (
                f"scale='none' needs data of about unit variance along its main direction, but "
                f"in cluster {k} that variance is {largest:.3g} (the widest is {widest}), so the "
                "graphs reflect the unit more than the data. Use scale='node'."
            )
            return


def describe_covariance_units(covariance: Floats) -> Iterator[str]:
    largest = _main_variance(covariance)
    # The noise in a covariance of full rank takes it up to four.
    if not 0.1 < largest < 5:
        yield (
            "A heat kernel has unit variance along its main direction, but this covariance has "
            f"{largest:.3g}, so the graph reflects the unit more than the data, and has too "
            f"{'many' if largest < 1 else 'few'} edges. Divide the covariance by that number, or "
            "fit GraphHeatMixture to the rows, which learns a scale for each column."
        )


def _main_variance(covariance: Floats) -> float:
    return math.hypot(*main_direction(covariance))
