import os
from pathlib import Path

import pytest

import ghmm

os.environ.setdefault("MPLBACKEND", "Agg")

ESTIMATORS = [ghmm.GraphHeatMixture, ghmm.GraphLaplacianMixture]


@pytest.fixture(params=ESTIMATORS, ids=["heat", "smooth"])
def estimator(request):
    return request.param


@pytest.fixture(scope="session")
def small():
    """Two clear clusters on eight nodes. Tests must not change it."""
    data = ghmm.datasets.make_heat_mixture(
        300, 8, edge_probability=0.4, tau=0.3, mean_variance=1, random_state=0
    )
    data.X.flags.writeable = False
    return data


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("GHMM_DATA"):
        pytest.skip("GHMM_DATA is not set")
    return Path(os.environ["GHMM_DATA"])


@pytest.fixture(scope="session")
def checkout():
    root = Path(__file__).resolve().parents[1]
    if not (root / "meson.build").exists():
        pytest.skip("the tests were copied out of the checkout")
    return root


@pytest.fixture(scope="session")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": None}
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        client.wait_for_workers(2)
        yield client
