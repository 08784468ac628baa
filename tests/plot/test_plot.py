"""The plots draw what the model holds, legibly."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ghmm
from ghmm import plot

plt = pytest.importorskip("matplotlib.pyplot")
pd = pytest.importorskip("pandas")

# The first would fail to parse as mathematics.
NAMES = [
    r"$\oops{$",
    "US$ to C$",
    *(f"a station with a very long name, number {j}" for j in range(6)),
]


@pytest.fixture(scope="module")
def model(small):
    return ghmm.GraphHeatMixture("auto", max_components=3, random_state=0).fit(
        pd.DataFrame(small.X, columns=NAMES)
    )


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_graphs_share_positions_given_in_any_form(model):
    points = np.random.default_rng(0).random((8, 2))
    by_name = pd.DataFrame(points, index=NAMES)[::-1]
    for positions in (points, dict(zip(NAMES, points, strict=True)), by_name):
        for ax, W in zip(
            plot.graphs(model, positions, max_edges=None), model.backbone_, strict=True
        ):
            edges, nodes = ax.collections
            assert_array_equal(nodes.get_offsets(), points)
            assert len(edges.get_segments()) == np.count_nonzero(W) / 2
            heaviest = np.unravel_index(W.argmax(), W.shape)
            assert_array_equal(edges.get_segments()[-1], points[list(heaviest)])
    with pytest.raises(ValueError, match=r"lacks.*US"):
        plot.graphs(model, by_name.drop("US$ to C$"))


def test_given_axes_are_used_and_names_drawn_as_typed(model):
    axes = plt.subplots(1, 2, figsize=(12, 6))[1]
    assert list(plot.graphs(model, max_edges=3, axes=axes)) == list(axes)
    assert "3 heaviest" in axes[0].get_title()
    for texts in (axes[0].texts, plot.adjacency(model)[0].get_yticklabels()):
        assert set(NAMES[:2]) <= {text.get_text() for text in texts if not text.get_parse_math()}
    with pytest.raises(ValueError, match="2 clusters"):
        plot.adjacency(model, axes=axes[:1])


def test_heat_maps_and_difference(model):
    for ax, W in zip(
        plot.adjacency(model, backbone=False, reorder=False), model.adjacency_, strict=True
    ):
        assert_array_equal(ax.images[0].get_array().filled(0), W)
        assert ax.images[0].get_clim() == (0, model.adjacency_.max())
    colours = (
        plot.difference(model, 1, 0, q_value=None, backbone=False, max_edges=None)
        .collections[0]
        .get_colors()
    )
    bluish = colours[:, 2] > colours[:, 0]
    assert bluish.sum() == (model.adjacency_[1] > model.adjacency_[0]).sum() / 2


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.astype(str),
        lambda t: t.tz_localize("Asia/Tokyo"),
        lambda t: t.to_period(),
    ],
)
def test_timeline_takes_dates(form):
    times = pd.date_range("2020-03-01", periods=6, freq="h")
    ax = plot.timeline([0, 1, 1, 0, 2, 0], form(times))
    assert_array_equal(ax.lines[1].get_xdata(), times[1:3].to_numpy())


@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.to_pytimedelta()])
def test_timeline_takes_durations(form):
    ax = plot.timeline([0, 1, 1, 0, 2, 0], form(pd.to_timedelta(np.arange(6), "min")))
    assert ax.lines[1].get_xdata().tolist() == [1, 2] and ax.get_xlabel() == "minutes"


@pytest.mark.parametrize(
    "form", [lambda t: t, lambda t: t.to_period(), lambda t: t - t[0].floor("D")]
)
def test_days_against_hours(form):
    times = pd.date_range("2020-03-01 05:00", periods=60, freq="h")
    labels = np.random.default_rng(0).integers(0, 3, 60)
    cells = plot.timeline(labels, form(times), view="days").collections[0].get_array()
    assert_array_equal(
        cells.reshape(24, 3).T.ravel().filled(-1), np.pad(labels, (5, 7), constant_values=-1)
    )
    with pytest.raises(ValueError, match="needs times that are dates"):
        plot.timeline(labels, view="days")


def test_only_significant_differences_are_drawn(model):
    ax = plot.difference(model, q_value=1e-4, backbone=False, max_edges=None)
    n_clear = (model.compare(0, 1).q_value < 1e-4).sum()
    assert 0 < len(ax.collections[0].get_segments()) == n_clear and "q < 0.0001" in ax.get_title()
    known = ghmm.GraphHeatMixture()
    known = known.with_parameters(
        weights_=model.weights_, means_=model.means_, adjacency_=model.adjacency_
    )
    assert "untested" in plot.difference(known).get_title()


def test_heat_maps_keep_communities_together_and_fit_a_page():
    groups = np.random.default_rng(0).permutation(80) % 4
    W = (groups == groups[:, None]) * np.triu(np.random.default_rng(1).random((80, 80)) < 0.4, 1)
    model = ghmm.GraphHeatMixture()
    model = model.with_parameters(
        weights_=[0.2] * 5, means_=np.zeros((5, 80)), adjacency_=[W + W.T] * 5
    )
    axes = plot.adjacency(model)
    sources, targets = np.nonzero(axes[0].images[0].get_array().filled(0))
    assert len(sources) == 2 * W.sum() and (sources // 20 == targets // 20).all()
    named = [int(text.get_text()) for text in axes[0].get_yticklabels()]
    assert np.count_nonzero(np.diff(groups[named])) == 3
    assert max(ax.figure.get_figwidth() for ax in (axes[0], plot.graphs(model)[0])) <= 14


@pytest.mark.parametrize("n_nodes", [1, 2, 3, 30])
def test_lone_nodes_do_not_squash_the_rest(n_nodes):
    W = np.zeros((n_nodes, n_nodes))
    W[: n_nodes - 2, : n_nodes - 2] = 1 - np.eye(max(n_nodes - 2, 0))
    model = ghmm.GraphHeatMixture()
    model = model.with_parameters(weights_=[1], means_=np.zeros((1, n_nodes)), adjacency_=[W])
    points = np.asarray(plot.graphs(model)[0].collections[1].get_offsets())
    gaps = np.hypot(*(points[:, None] - points).T)
    assert gaps[np.triu_indices(n_nodes, 1)].min(initial=1) > 0.4 * gaps.max() / np.sqrt(n_nodes)
    assert plot.adjacency(model)[0].images[0].get_array().count() == W.sum()


def test_means(model):
    assert_array_equal([line.get_ydata() for line in plot.means(model).lines], model.means_)
    X = model.sample(50_000)[0]
    drawn = [line.get_ydata() for line in plot.means(model, standardise=True).lines]
    assert_allclose(drawn, (model.means_ - X.mean(axis=0)) / X.std(axis=0), atol=0.03)


def test_the_backbone_is_drawn_with_negative_edges_apart():
    model, W = ghmm.GraphHeatMixture(signed=True), np.zeros((4, 4))
    W[[0, 1, 2, 0], [1, 2, 3, 3]] = 1, -0.9, 0.8, 0.1
    model = model.with_parameters(weights_=[1], means_=np.zeros((1, 4)), adjacency_=[W + W.T])
    (ax,) = plot.graphs(model)
    assert [dashes is not None for _, dashes in ax.collections[0].get_linestyle()] == [0, 1, 0]
    assert "3 of 4" in ax.get_title() and ax.get_legend() is not None
    assert len(plot.graphs(model, backbone=False)[0].collections[0].get_segments()) == 4
    image = plot.adjacency(model)[0].images[0]
    assert image.get_clim() == (-1, 1) and image.get_array().count() == 6


def test_selection_and_convergence(model):
    assert_allclose(plot.selection(model).lines[0].get_ydata(), model.candidates_["bic"])
    drawn = np.concatenate([line.get_ydata() for line in plot.convergence(model).lines])
    assert_allclose(drawn, model.history_["objective"])


def test_close_rivals_are_shaded(small):
    model = ghmm.GraphHeatMixture("auto", max_components=3, random_state=0).fit(small.X)
    assert not plot.selection(model).patches
    model.candidates_["contender"][2] = True
    (band,) = plot.selection(model).patches
    assert band.get_label() == "too close to call"


def test_a_fit_of_the_first_release_is_drawn(checkout):
    model = ghmm.load(checkout / "tests/releases/0.1.0/named.npz")
    assert not plot.selection(model).patches
    assert sum(len(line.get_xdata()) for line in plot.convergence(model).lines) > 1


@pytest.mark.slow
def test_names_do_not_overlap_at_eighty_nodes():
    X = ghmm.datasets.make_heat_mixture(
        300, 80, 1, edge_probability=0.06, tau=0.3, random_state=0
    ).X
    model = ghmm.GraphHeatMixture().fit(pd.DataFrame(X).add_prefix("a long name for station "))
    (graph,), (heat_map,) = plot.graphs(model), plot.adjacency(model)
    for ax, texts in ((graph, graph.texts), (heat_map, heat_map.get_yticklabels())):
        ax.figure.canvas.draw()
        boxes = [text.get_window_extent().padded(-1) for text in texts]
        assert len(boxes) >= 12
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_title_legend_and_names_are_those_of_the_edges_drawn():
    """Sixty nodes have many faint edges each. The last two have one, the heaviest."""
    W = np.zeros((70, 70))
    W[:60, :60] = np.triu(np.random.default_rng(0).uniform(0.01, 0.1, (60, 60)), 1)
    W[68, 69], W[66, 67] = 1, -0.05
    model = ghmm.GraphHeatMixture(signed=True)
    model = model.with_parameters(weights_=[1], means_=np.zeros((1, 70)), adjacency_=[W + W.T])
    n_strong, n_all = np.count_nonzero(model.backbone_) // 2, np.count_nonzero(W)
    (ax,) = plot.graphs(model, max_edges=5)
    assert f"5 heaviest of {n_strong} backbone edges" in ax.get_title() and ax.get_legend() is None
    named = [int(text.get_text()) for text in ax.texts]
    joined = np.isin(named, np.argwhere(np.sort(W, None)[-5] <= W))
    assert named[:2] == [68, 69] and joined.sum() > 6 and joined[: joined.sum()].all()
    (ax,) = plot.graphs(model, backbone=False, max_edges=1500)
    assert f"1500 heaviest of {n_all} edges" in ax.get_title() and ax.get_legend() is not None


def boxes(ax, k):
    """Return the left, right, middle and height of each of cluster k's rectangles."""
    corners = [path.get_extents() for path in ax.collections[k].get_paths()]
    return [(box.x0, box.x1, (box.y0 + box.y1) / 2, box.height / 0.85) for box in corners]


def test_timeline_has_a_line_for_each_group():
    ax = plot.timeline([0, 1, 0, 1, 1, 0, 0], groups=list("babaabb"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    np.testing.assert_allclose([boxes(ax, 0), boxes(ax, 1)], [[(0, 4, 1, 1)], [(0, 3, 0, 1)]])
    ax = plot.timeline([0, 0, 0, 0], [0, 1, 2, 50], groups=[7] * 4)
    assert [box[:2] for box in boxes(ax, 0)] == [(0, 3), (50, 51)]


def test_timeline_takes_probabilities():
    shares, times = [[1, 0], [0.25, 0.75], [0.25, 0.75]], pd.date_range("1970-01-02", periods=3)
    ax = plot.timeline(shares, times)
    found = np.array(boxes(ax, 0) + boxes(ax, 1))[:, [0, 1, 3]]
    np.testing.assert_allclose(found, [(1, 2, 1), (2, 4, 0.25), (2, 4, 0.75)])
    cells = plot.timeline(shares, times, view="days").collections[0].get_array()
    assert cells.ravel().tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="as predict_proba does"):
        plot.timeline([[0.5, 0.2]])
    with pytest.raises(ValueError, match="no room for groups"):
        plot.timeline(shares, times, groups=[0, 0, 1], view="days")


def test_nodes_are_sized_by_strength(model):
    sizes = np.concatenate([ax.collections[-1].get_sizes() for ax in plot.graphs(model)])
    assert np.corrcoef(sizes, model.nodes().strength)[0, 1] == pytest.approx(1) and sizes.min() > 0


def test_a_name_may_begin_with_an_underscore(small):
    model = ghmm.GraphHeatMixture(2).fit(small.X, labels=np.array(["_a", "b"])[small.labels])
    assert [text.get_text()[:2] for text in plot.means(model).get_legend().texts] == ["_a", "b "]


@pytest.mark.parametrize("seed", range(3))
def test_the_ends_of_the_heaviest_edge_are_named_in_a_crowd(model, seed):
    points = np.random.default_rng(seed).normal(size=(8, 2))
    ends = np.unravel_index(model.backbone_[0].argmax(), (8, 8))
    points[ends[0]] = points[ends[1]] + 1e-3
    names = [f"{j}{'w' * 22}" for j in range(8)]
    named = model.with_parameters(feature_names_in_=names)
    axes = plt.subplots(1, model.n_components_, figsize=(2, 1))[1]
    first, second = plot.graphs(named, points, axes=axes)[0].texts[:2]
    assert {first.get_text(), second.get_text()} == {names[j] for j in ends}
    assert not first.get_window_extent().overlaps(second.get_window_extent())


def test_years_of_rows_are_drawn_as_shares():
    hours = np.arange(30_000)
    # Cluster 1 has a quarter of each day in the first half, and three quarters later.
    labels = (hours % 24 < np.where(hours < 15_000, 6, 18)).astype(int)
    ax = plot.timeline(labels, hours.astype("M8[h]"))
    boxes = np.array([path.get_extents().bounds for path in ax.collections[1].get_paths()])
    assert not ax.lines and len(boxes) <= 200
    assert (boxes[1:, 0] >= boxes[:-1, 0] + boxes[:-1, 2] - 1e-9).all()
    assert boxes[-90:, 3].mean() / boxes[:90, 3].mean() == pytest.approx(3, rel=0.02)
