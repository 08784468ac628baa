from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Ints: TypeAlias = NDArray[np.intp]
_Mask: TypeAlias = NDArray[np.bool_] | None
_Density: TypeAlias = tuple[_Floats, _Floats, _Floats, _Floats | None]
_Gaussians: TypeAlias = tuple[_Floats, _Floats, _Floats, _Floats, float]

SIMD: str
VERSIONS: tuple[int, int]
STATUS_NOT_CONVERGED: int
STATUS_SINGULAR: int
RECORD_BINS: int

class KernelError(ValueError): ...

def decompose(matrix: _Floats) -> tuple[_Floats, _Floats]: ...
def factor_from_spectrum(values: _Floats, vectors: _Floats) -> _Floats: ...
def diffuse(adjacency: _Floats, time: float) -> _Floats: ...
def solve_nearest(
    target: _Floats,
    penalty: float,
    adjacency: _Floats,
    mask: _Mask,
    tol: float,
    max_iter: int,
    newton: bool = True,
) -> tuple[int, int, float]: ...
def solve_heat(
    covariance: _Floats,
    tau: float,
    beta: float,
    slack: float,
    mask: _Mask,
    tol: float,
    max_iter: int,
) -> tuple[_Floats, int]: ...
def solve_smooth(
    distances: _Floats, mask: _Mask, tol: float, max_iter: int
) -> tuple[_Floats, int, int, float]: ...
def proportions(
    densities: _Floats, counts: _Floats, imagined: _Floats, n_steps: int
) -> _Floats: ...
def weight_densities(z: _Floats, r: _Floats, grid: _Floats, spread: float, /) -> _Floats: ...
def fit_ties(*arrays: _Floats, even: bool, n_steps: int) -> None: ...
def weight_posteriors(*arrays: _Floats) -> _Floats: ...
def kmeans(points: _Floats, weights: _Floats, draws: _Floats) -> _Ints: ...
def floors(limits: _Floats, n_rows: float) -> _Floats: ...
def factor_covariance(covariance: _Floats) -> tuple[_Floats, float]: ...
def fit_free(
    limits: _Floats,
    origins: _Floats,
    counts: _Floats,
    sums: _Floats,
    scatters: _Floats,
    priors: _Floats,
    means: _Floats,
    factors: _Floats,
    log_dets: _Floats,
) -> None: ...
def tally_rows(
    values: _Floats,
    row_weights: _Floats,
    shares: _Floats,
    origins: _Floats,
    counts: _Floats,
    sums: _Floats,
    scatters: _Floats,
) -> None: ...
def sweep_rows(
    values: _Floats,
    row_weights: _Floats | None,
    incomplete: bool,
    weights: _Floats,
    means: _Floats,
    factors: _Floats,
    log_dets: _Floats,
    freedoms: _Floats | None = None,
    ignores_level: bool = False,
    left_out: tuple[_Floats, ...] | None = None,
    labels: _Floats | None = None,
    *,
    shares: _Floats | None = None,
    responsibilities: _Floats | None = None,
    joints: _Floats | None = None,
    distances: _Floats | None = None,
    log_densities: _Floats | None = None,
    imputed: _Floats | None = None,
    counts: _Floats | None = None,
    sums: _Floats | None = None,
    scatters: _Floats | None = None,
    unseen: _Floats | None = None,
    records: _Floats | None = None,
    floors: _Floats | None = None,
    parts: _Floats | None = None,
) -> float: ...
def infer_chain(
    values: _Floats,
    bounds: _Ints,
    starts: _Floats,
    moves: _Floats,
    power: float,
    entries: _Floats | None = None,
    *,
    surprises: _Floats | None = None,
    counts: _Floats | None = None,
) -> float: ...
def decode_chain(
    values: _Floats,
    bounds: _Ints,
    starts: _Floats,
    moves: _Floats,
    power: float,
    entries: _Floats | None = None,
) -> _Ints: ...
def blame_cells(rows: _Floats, clusters_of_rows: _Ints, arrays: _Density) -> _Floats: ...
def innovation_weight(memory: float, innovation_memory: float) -> float: ...
def weigh_lags(
    past: tuple[_Floats, _Ints, bool],
    coefficients: _Floats,
    levels: _Density,
    innovations: _Density,
    memory: float,
    innovation_memory: float,
    values: _Floats,
    entries: _Floats,
    distances: _Floats | None,
) -> None: ...
def tally_lags(
    past: tuple[_Floats, _Ints, bool],
    coefficients: _Floats,
    origins: _Floats,
    innovations: _Density,
    shares: _Floats,
    distances: _Floats | None,
    products: _Floats,
    *,
    counts: _Floats,
    sums: _Floats,
    scatters: _Floats,
    unseen: _Floats | None = None,
    records: _Floats | None = None,
    floors: _Floats | None = None,
) -> None: ...
def fit_lags(
    products: _Floats, coefficients: _Floats, floors: _Floats
) -> tuple[_Floats, _Floats, _Floats]: ...
def blend(counts: _Floats, covariances: _Floats, floors: _Floats, shared: float) -> _Floats: ...
def fit_students(records: _Floats, floored: bool) -> _Floats: ...

class Pool:
    shapes: _Floats
    others: _Floats
    def __init__(
        self, limits: _Floats, counts: _Floats, sums: _Floats, scatters: _Floats
    ) -> None: ...
    def factorise(self, floors: _Floats) -> None: ...
    def borrowed_rows(self, k: int) -> float: ...
    def lend(self, borrowed: _Floats) -> tuple[_Floats, _Floats, _Floats]: ...

class Cluster:
    ridges: Sequence[float]
    @property
    def covariances(self) -> _Floats: ...
    @property
    def shift(self) -> _Floats: ...
    @property
    def varying(self) -> _Mask: ...
    def __init__(
        self,
        counts: _Floats,
        sums: _Floats,
        scatters: _Floats,
        floors: _Floats,
        ratios: _Floats,
        shift: _Floats | None = None,
    ) -> None: ...
    def shrink_towards(self, variances: _Floats) -> None: ...
    def find_ridges(self) -> bool: ...
    def project(
        self,
        strength: float,
        scaling: int,
        signed_weights: bool,
        penalty: float,
        mask: _Mask,
        graph: _Floats,
        inverse_scales: _Floats,
        tol: float,
        stop: NDArray[np.uint8],
    ) -> None: ...
    def free(self, strength: float) -> tuple[_Floats, _Floats]: ...
    def gaussians(
        self, strength: float, scaling: int, graph: _Floats, inverse_scales: _Floats
    ) -> _Gaussians: ...
    def refit(
        self,
        strength: float,
        scaling: int,
        support: Any,
        graph: _Floats,
        inverse_scales: _Floats,
        tol: float,
        max_iter: int,
        stop: NDArray[np.uint8],
        n_rows: float = 1,
    ) -> tuple[int, int, float]: ...
    def loss(self, strength: float, factors: _Floats, log_dets: _Floats) -> float: ...

class ChainModel:
    def __init__(self, prior: object, levels: object, memory: float, lags: object) -> None: ...
    def score(self, gains: _Floats, rows: _Floats, cells: object, *outputs: _Floats) -> None: ...
    def add_rows(
        self, gains: _Floats, rows: _Floats, cells: object, width: int, shares: _Floats
    ) -> tuple[_Floats, _Floats]: ...

class Judge:
    def __init__(
        self,
        prior: tuple[_Floats, _Floats, _Floats],
        levels: tuple[object, ...],
        memory: float,
        lags: tuple[object, ...] | None,
        limits: _Floats,
        bounds: _Floats,
        state: tuple[_Floats, ...],
    ) -> None: ...
    def run(self, rows: _Floats, sound: _Floats | None = None) -> _Floats: ...

def out_of_bounds(rows: _Floats, bounds: _Floats) -> NDArray[np.bool_]: ...
def longest_runs(
    rows: _Floats, fresh: NDArray[np.bool_], runs: _Floats, longest: _Floats
) -> None: ...
