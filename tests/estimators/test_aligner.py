"""GroupAligner, and the warning that recommends it."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import inv, sqrtm
from scipy.stats import zscore
from sklearn import clone, config_context
from sklearn.metrics import adjusted_rand_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture, GroupAligner


def subjects(seed=0, n_groups=8, n_rows=300):
    """One chain, seen through each subject's own levels, gains and mixing."""
    shape = {"mean_stay": 25, "mean_variance": 0.3, "edge_probability": 0.3, "tau": 0.25}
    data = ghmm.datasets.make_heat_chain(n_groups * n_rows, 8, 2, random_state=seed, **shape)
    rng, parts = np.random.default_rng(seed), []
    for rows in np.split(data.X, n_groups):
        mixing = np.eye(8) + 0.08 * ((noise := rng.normal(size=(8, 8))) + noise.T)
        parts.append(rows @ mixing * rng.lognormal(0, 0.5, 8) + 2 * rng.normal(size=8))
    return np.vstack(parts), np.repeat(np.arange(n_groups), n_rows), data.labels


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    return " ".join(str(w.message) for w in caught)


WHOLE = dict.fromkeys(["check_methods_subset_invariance"], "a group is aligned as a whole")


@parametrize_with_checks(
    [GroupAligner(), GroupAligner("level")], expected_failed_checks=lambda _: WHOLE
)
@pytest.mark.filterwarnings("ignore:GroupAligner has no groups")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_each_match_follows_its_formula():
    X, groups, _ = subjects()
    parts, order = np.split(X, 8), np.random.default_rng(0).permutation(len(X))
    standard = [zscore(rows) for rows in parts]
    root = sqrtm(np.cov(np.vstack(standard).T, bias=True))
    white = [rows @ inv(root) for rows in standard]
    expected = {
        "level": [rows - rows.mean(axis=0) for rows in parts],
        "spread": standard,
        "covariance": [w @ inv(sqrtm((w.T @ w + 2 * np.eye(8)) / 302)) @ root for w in white],
    }
    for match, aligned in expected.items():
        found = GroupAligner(match).fit_transform(X[order], groups=groups[order])
        assert_allclose(found, np.vstack(aligned)[order], atol=1e-9)


def test_a_new_group_gets_the_pooled_covariance():
    X, groups, _ = subjects()
    aligner = pickle.loads(pickle.dumps(GroupAligner().fit(X[300:], groups=groups[300:])))
    (aligned,) = aligner.transform([X[:300]])
    assert_allclose(np.cov(aligned.T, bias=True), aligner.covariance_, atol=0.02)
    assert_allclose(aligned, aligner.transform(X, groups=groups)[:300])


def test_the_result_has_the_form_of_x():
    pd = pytest.importorskip("pandas")
    X, groups, _ = subjects()
    expected = GroupAligner().fit_transform(X, groups=groups)
    frame = pd.DataFrame(X, pd.MultiIndex.from_product([range(8), range(300)]), list("abcdefgh"))
    aligner, frames = GroupAligner().fit(frame), [own for _, own in frame.groupby(level=0)]
    for found in (aligner.transform(frame), pd.concat(aligner.transform(frames))):
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected, frame.index, frame.columns))
    assert_allclose(GroupAligner().fit_transform(X.reshape(8, 300, 8)), expected.reshape(8, 300, 8))
    with pytest.raises(ValueError, match="order"):
        aligner.transform(frame.iloc[:, ::-1])


@pytest.mark.parametrize("kind", ["pandas", "polars"])
@pytest.mark.parametrize("form", ["list", "cube", "index", "ids"])
@pytest.mark.parametrize("by_config", [False, True])
def test_set_output_loses_no_groups(kind, form, by_config):
    library, pd = map(pytest.importorskip, [kind, "pandas"])
    X, groups, _ = subjects()
    given = {
        "list": np.split(X, 8),
        "cube": X.reshape(8, 300, 8),
        "index": pd.DataFrame(X, pd.MultiIndex.from_product([range(8), range(300)])),
    }.get(form, X)
    options = {"groups": groups} if form == "ids" else {}
    aligner = GroupAligner() if by_config else clone(GroupAligner().set_output(transform=kind))
    with config_context(transform_output=kind if by_config else "default"):
        found = aligner.fit_transform(given, **options)
    parts = found if isinstance(found, list) else [found]
    assert all(isinstance(own, library.DataFrame) and own.columns[0] == "x0" for own in parts)
    assert_allclose(np.vstack(parts), GroupAligner().fit_transform(X, groups=groups))
    assert (
        GraphHeatHMM(memory=1).fit(found, **options).occupancy(found, **options).group.nunique()
        == 8
    )


def test_set_params_after_a_fit_changes_nothing():
    X, groups, _ = subjects()
    aligner = GroupAligner("level")
    expected = aligner.fit_transform(X, groups=groups)
    aligner = pickle.loads(pickle.dumps(aligner.set_params(match="spread")))
    assert_array_equal(aligner.transform(X, groups=groups), expected)


def test_missing_cells_stay_missing_and_hardly_move_the_rest():
    X, groups, _ = subjects()
    lost = np.random.default_rng(0).random(X.shape) < 0.1
    lost[:300, 2], lost[400] = True, True
    found = GroupAligner().fit_transform(np.where(lost, np.nan, X), groups=groups)
    assert_array_equal(np.isnan(found), lost)
    errors = found - GroupAligner().fit_transform(X, groups=groups)
    assert np.sqrt(np.nanmean(errors**2)) < 0.15


@pytest.mark.parametrize("case", ["constant", "copied", "constant sum", "wide"])
@pytest.mark.filterwarnings("ignore:The group")
def test_singular_groups_stay_finite(case):
    X, groups, _ = subjects(n_rows=5 if case == "wide" else 300)
    if case == "constant":
        X[:300, 1], X[:, 2] = 0.1, 0.7
    elif case == "copied":
        X[:, 1] = X[:, 0]
    elif case == "constant sum":
        X -= X.mean(axis=1, keepdims=True)
    found = GroupAligner().fit_transform(X, groups=groups)
    assert np.abs(found).max() < 6 and found[:, 0].std() > 0.5
    if case == "constant":
        assert not found[:300, 1].any() and not found[:, 2].any()
    if case == "copied":
        assert_allclose(found[:, 0], found[:, 1], atol=1e-6)


def test_what_cannot_be_aligned_is_said():
    X, groups, _ = subjects()
    aligner = GroupAligner().fit(X, groups=groups)
    assert "enable_metadata_routing" in warnings_of(aligner.transform, X)
    assert "'a' have fewer than 10" in warnings_of(aligner.transform, X[:5], groups=["a"] * 5)
    with pytest.raises(ValueError, match="Group 1 has 1 sample"):
        aligner.transform(X[:301], groups=groups[:301])
    with pytest.raises(ValueError, match="infinity in row 0"):
        aligner.transform(X * np.inf, groups=groups)
    with pytest.raises(ValueError, match="match must be"):
        GroupAligner("mean").fit(X, groups=groups)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [GraphHeatHMM, GraphHeatMixture])
def test_subjects_pass_for_regimes_until_they_are_aligned(kind, seed):
    X, groups, labels = subjects(seed)
    model = kind(2, signed=True, robust=True, random_state=0)
    assert "sort the groups: 8 of 8" in warnings_of(model.fit, X, groups=groups)
    assert "sort the recordings" in warnings_of(model.fit, np.split(X, 8))
    assert "sort the" not in warnings_of(model.fit, X, groups=groups, labels=groups % 2)
    aligned = GroupAligner().fit_transform(X, groups=groups)
    assert "sort the" not in warnings_of(model.fit, aligned, groups=groups)
    assert adjusted_rand_score(labels, model.predict(aligned)) > 0.7


def test_tiny_groups_are_not_sorted_by_chance(small):
    for size in (1, 2, 3):
        groups = np.random.default_rng(0).permutation(300) // size
        assert "sort the" not in warnings_of(GraphHeatMixture(2).fit, small.X, groups=groups)


@pytest.mark.slow
def test_real_subjects_pass_for_regimes(real_data):
    pd = pytest.importorskip("pandas")
    X = pd.read_csv(real_data / "fmri_subjects/signals.csv", index_col=0)
    groups = pd.read_csv(real_data / "fmri_subjects/labels.csv").subject
    model = GraphHeatHMM(4, random_state=0)
    message = warnings_of(
        model.fit, GroupAligner("spread").fit_transform(X, groups=groups), groups=groups
    )
    assert "GroupAligner" in message and "lags=0" in message
