"""GraphHeatHMM."""

import io
import pickle
import tracemalloc
import warnings

import numpy as np
import oracle
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture
from ghmm.datasets import make_heat_chain

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
ORDERED = "the order of the rows matters"
OUT_OF_ORDER = ("check_methods_sample_order_invariance", "check_methods_subset_invariance")


@parametrize_with_checks(
    [GraphHeatHMM(2, max_iter=5)],
    expected_failed_checks=lambda _: dict.fromkeys(OUT_OF_ORDER, ORDERED),
)
@pytest.mark.filterwarnings("ignore::ghmm.DataWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    return make_heat_chain(1200, 8, edge_probability=0.4, mean_variance=0.1, random_state=0)


@pytest.fixture(scope="module")
def model(data):
    return GraphHeatHMM(3, random_state=0).fit(data.X)


def said(estimator, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X)
    return " ".join(str(w.message) for w in caught)


def test_the_plain_chain_is_hmmlearns(data):
    hmm, lengths = pytest.importorskip("hmmlearn.hmm"), [500, 1, 699]
    ours = GraphHeatHMM(3, memory=1, robust=False, random_state=0).fit(data.X, lengths=lengths)
    theirs = hmm.GaussianHMM(3, "full")
    theirs.startprob_, theirs.transmat_ = ours.startprob_, ours.transmat_
    theirs.means_, theirs.covars_ = ours.means_, ours.covariances_
    assert 1200 * ours.score(data.X, lengths=lengths) == pytest.approx(
        theirs.score(data.X, lengths)
    )
    for method in ("predict", "predict_proba"):
        found = getattr(ours, method)(data.X, lengths=lengths)
        assert_allclose(found, getattr(theirs, method)(data.X, lengths), atol=1e-9)
    assert ours.bic(data.X, lengths=lengths) == pytest.approx(ours.candidates_["bic"][0])


def test_every_answer_with_memory_tails_and_gaps(data, model):
    model, X = pickle.loads(pickle.dumps(model)), data.X[:6].copy()
    model = model.with_parameters(memory_=3.0, degrees_of_freedom_=np.array([3, 9, np.inf]))
    X[1], X[4, :3] = np.nan, np.nan
    clusters = list(zip(model.means_, oracle.shapes(model), model.degrees_of_freedom_, strict=True))
    densities = np.transpose([oracle.e_step(X, [1], [m], [S], [nu])[0] for m, S, nu in clusters])
    chain = model.startprob_, model.transmat_
    _, shares, _, path = oracle.chain_by_enumeration(*chain, densities / 3)
    assert_allclose(model.predict_proba(X), shares)
    assert_array_equal(model.predict(X), path)
    assert_allclose(model.filter_proba(X)[2], model.predict_proba(X[:3])[-1])
    plain = oracle.chain_by_enumeration(*chain, densities)[0]
    assert_allclose([6 * model.score(X), model.score_samples(X).sum()], plain)
    filled = [[oracle.conditional(x, m, S)[0] for m, S, _ in clusters] for x in X]
    assert_allclose(model.impute(X), np.einsum("ik,ikj->ij", shares, filled))


@pytest.mark.parametrize(("tau", "stay", "least"), [(0.1, 20, 0.78), (0.2, 5, 0.9)])
def test_regimes_that_share_a_mean(tau, stay, least):
    data = make_heat_chain(tau=tau, mean_stay=stay, random_state=0)
    model = GraphHeatHMM(3, random_state=0)
    assert not said(model, data.X)
    assert adjusted_rand_score(data.labels, model.predict(data.X)) > least and model.memory_ < 1.1
    assert model.weights_ @ (1 - model.transmat_.diagonal()) == pytest.approx(1 / stay, rel=0.3)
    assert ghmm.metrics.edge_f_measure(data.adjacency, model.backbone_) > 0.9


@pytest.mark.filterwarnings("ignore:The fit set aside")
def test_auto_with_gaps_a_mask_and_a_wild_row(data):
    X, mask = data.X.copy(), data.adjacency.any(axis=0)
    X[np.random.default_rng(0).random(X.shape) < 0.05] = np.nan
    X[300:305], X[700] = np.nan, 1e6
    model = GraphHeatHMM("auto", max_components=4, edge_mask=mask, verbose=1, random_state=0).fit(X)
    assert model.n_components_ == 3 and not model.adjacency_[:, ~mask].any()
    assert adjusted_rand_score(data.labels, model.predict(X)) > 0.85


@pytest.mark.parametrize("n_rows", [2500, 30_000], ids=["whole", "thinned"])
def test_memory_of_an_autoregression(n_rows):
    """With coefficient 0.8, the long-run variances are 9 for the cells and 4.6 for products."""
    data = make_heat_chain(n_rows, 10, 2, mean_stay=250, autocorrelation=0.8, random_state=0)
    model = GraphHeatHMM(2, random_state=0).fit(data.X)
    assert model.memory_ == pytest.approx((9 + 2 * 4.6) / 3, rel=0.3)
    assert adjusted_rand_score(data.labels, model.predict(data.X)) > 0.8
    assert_allclose(1 - model.transmat_.diagonal(), 1 / 250, rtol=0.6)
    assert model.bic(data.X) == pytest.approx(model.candidates_["bic"][0])


def test_a_short_regime_between_the_sampled_runs():
    data = make_heat_chain(100_000, 6, 2, mean_stay=50, mean_variance=1, random_state=0)
    data.X[40_500:40_560] = 7 + 0.5 * np.random.default_rng(0).normal(size=(60, 6))
    labels = GraphHeatHMM(3, random_state=0).fit_predict(data.X)
    assert_array_equal(np.flatnonzero(labels == labels[40_500]), np.arange(40_500, 40_560))


def test_thinning_is_out_of_step_with_a_cycle():
    data = make_heat_chain(6000, 4, 2, mean_stay=200, mean_variance=2, random_state=0)
    data.X[::2] = np.nan
    labels = GraphHeatHMM(2, memory=2, random_state=0).fit_predict(data.X)
    assert adjusted_rand_score(data.labels, labels) > 0.95


@pytest.mark.filterwarnings("ignore:Only a row or two", "ignore:No rows belong")
def test_more_memory_gives_longer_regimes(data):
    fits = [GraphHeatHMM(3, memory=g, random_state=0).fit_predict(data.X) for g in (1, 5, 25)]
    first, second, third = (np.count_nonzero(np.diff(labels)) for labels in fits)
    assert first > second > third


def test_segments_are_in_the_index_and_end_with_their_recording(data, model):
    pd = pytest.importorskip("pandas")
    times = pd.date_range("2024", periods=600, freq="h")
    frame = pd.DataFrame(data.X, index=times.append(times))
    found, plain = (model.segments(X, lengths=[600, 600]) for X in (frame, data.X))
    assert list(found) == ["start", "end", "cluster"] and 599 in set(plain.end)
    labels = np.repeat(plain.cluster, plain.end - plain.start + 1)
    assert_array_equal(labels, model.predict(frame, lengths=[600, 600]))
    assert_array_equal(found.end, frame.index[plain.end])
    assert model.segments(frame).equals(found)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([600, 500], "adds up to 1100.*1200 rows"),
        *((lengths, "a list with") for lengths in ([1300, -100], 1200, {"a": 1200}, [[1], [2, 3]])),
    ],
)
def test_bad_lengths(data, lengths, message):
    with pytest.raises(ValueError, match=message):
        GraphHeatHMM().fit(data.X, lengths=lengths)


def test_bad_memory(data):
    for memory in (0.5, "long", np.nan):
        with pytest.raises(ValueError, match="memory must"):
            GraphHeatHMM(memory=memory).fit(data.X)


@pytest.mark.parametrize(
    "X",
    [np.ones((30, 3)), np.eye(3), np.arange(40.0)[:, None] % 2, np.tile(np.eye(4), (30, 1))],
)
@pytest.mark.parametrize("n_components", [3, "auto"])
@pytest.mark.filterwarnings("ignore::ghmm.DataWarning")
def test_degenerate_series(X, n_components):
    oracle.assert_valid(GraphHeatHMM(n_components, max_components=4, random_state=0).fit(X), X)


def test_saving_reordering_and_warm_starts(data, model):
    file, order = io.BytesIO(), [1, 2, 0]
    model.save(file)
    loaded = ghmm.load(io.BytesIO(file.getvalue()))
    assert type(loaded) is GraphHeatHMM and loaded.get_params() == model.get_params()
    loaded = loaded.select(order)
    assert_allclose(loaded.predict_proba(data.X), model.predict_proba(data.X)[:, order])
    loaded.set_params(warm_start=True).fit(data.X)
    assert_allclose(loaded.means_, model.means_[order], atol=0.02)
    with pytest.raises(ValueError, match="transmat_ must hold proportions"):
        loaded.with_parameters(transmat_=loaded.transmat_.T)


def test_samples_follow_the_chain(model):
    X, labels = model.sample(40_000)
    moves = np.bincount(3 * labels[:-1] + labels[1:]).reshape(3, 3)
    assert_allclose(moves / moves.sum(axis=1, keepdims=True), model.transmat_, atol=0.01)
    assert_allclose(X[labels == 1].mean(axis=0), model.means_[1], atol=0.03)


def test_each_dask_chunk_is_a_recording(data):
    da, lengths = pytest.importorskip("dask.array"), (500, 0, 1, 699)
    lazy, model = da.from_array(data.X, (lengths, -1)), GraphHeatHMM(3, random_state=0)
    oracle.assert_same_fit(clone(model).fit(lazy), model.fit(data.X, lengths=lengths), 1e-7)
    for name in ("predict", "filter_proba", "score", "segments"):
        method = getattr(model, name)
        assert_allclose(np.asarray(method(lazy)), method(data.X, lengths=lengths))
    with pytest.raises(ValueError, match="each chunk is a recording"):
        model.fit(lazy, lengths=lengths)


@pytest.mark.slow
def test_a_long_series_is_not_copied_and_threads_change_nothing():
    data = make_heat_chain(500_000, 40, 2, mean_stay=100, mean_variance=0.1, random_state=0)
    X = data.X.astype("f4")
    tracemalloc.start()
    model = GraphHeatHMM(2, n_jobs=2, random_state=0).fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * X.nbytes
    assert np.mean(np.diff(model.predict(X)) != 0) == pytest.approx(0.01, rel=0.1)
    oracle.assert_same_fit(model, clone(model).set_params(n_jobs=1).fit(X))


@pytest.mark.slow
def test_motion_capture(real_data):
    pd = pytest.importorskip("pandas")
    X, known = (
        pd.read_csv(real_data / "mocap4" / f"{n}.csv", index_col=0) for n in ("signals", "labels")
    )
    rows = known.sequence == "86_09"
    labels = GraphHeatHMM(5, random_state=0).fit_predict(X[rows])
    assert adjusted_rand_score(known.label[rows], labels) > 0.8


def test_lengths_in_second_place_in_any_form(data, model):
    pd, pl, da = map(pytest.importorskip, ("pandas", "polars", "dask.array"))
    halves = [600, 600]
    forms = [
        list,
        tuple,
        np.array,
        pd.Series,
        pd.Index,
        pd.DataFrame,
        pl.Series,
        da.from_array,
        iter,
    ]
    forms += [lambda y: dict(enumerate(y)).values(), lambda y: np.array([y]), sum]
    for form in forms:
        for use in GraphHeatHMM().fit, GraphHeatHMM().fit_predict, model.score:
            for X in data.X, da.from_array(data.X, (600, -1)):
                with pytest.raises(TypeError, match="lengths="):
                    use(X, form(halves))
    for y in data.labels, pd.Series(data.labels), da.from_array(data.labels):
        assert model.score(data.X, y) == model.score(data.X)


def test_a_pipeline_routes_lengths(data):
    chain, lengths = GraphHeatHMM(3, random_state=0), [500, 700]
    scaled = StandardScaler().fit_transform(data.X)
    expected = clone(chain).fit(scaled, lengths=lengths)
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.isfinite(
            cross_val_score(make_pipeline(StandardScaler(), chain), data.X, cv=2)
        ).all()
        chain.set_fit_request(lengths=True).set_score_request(lengths=True)
        pipeline = make_pipeline(StandardScaler(), chain).fit(data.X, lengths=lengths)
        assert pipeline.score(data.X, lengths=lengths) == expected.score(scaled, lengths=lengths)
        assert pipeline.score(data.X) == expected.score(scaled)
        with pytest.raises((TypeError, ValueError), match="sample_weight"):
            pipeline.score(data.X, sample_weight=np.ones(1200))


@pytest.mark.parametrize(
    ("zeros", "row"),
    [
        ({"startprob_": [1, 0], "transmat_": [[0.9, 0.1], [0.1, 0.9]]}, 0),
        ({"startprob_": [0.5, 0.5], "transmat_": [[1, 0], [0.1, 0.9]]}, 150),
        ({"weights_": [1, 0]}, 0),
    ],
)
@pytest.mark.parametrize("robust", [False, True])
def test_labels_that_a_given_zero_rules_out(zeros, row, robust):
    kind = GraphHeatMixture if "weights_" in zeros else GraphHeatHMM
    model, labels = kind(2, robust=robust, warm_start=True), np.full(200, -1)
    model = model.with_parameters(**zeros, means_=[[0, 0], [3, 0]], adjacency_=np.zeros((2, 2, 2)))
    X, labels[[0, 100, 150]] = np.random.default_rng(0).normal(size=(200, 2)), [1, 0, 1]
    with pytest.raises(ValueError, match=f"labels puts row {row} .*zero"):
        model.fit(X, labels=labels)
    assert_array_equal(model.means_, [[0, 0], [3, 0]])
    model = model.with_parameters(
        **{name: 0.98 * np.array(own) + 0.01 for name, own in zeros.items()}
    )
    assert_array_equal(model.fit_predict(X, labels=labels)[[0, 100, 150]], [1, 0, 1])
