"""Labels that are words or categories."""

import io
import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_array_equal

import ghmm
from ghmm import GraphHeatHMM, GraphHeatMixture

pd = pytest.importorskip("pandas")


@pytest.fixture
def words(small):
    return np.array(["task", "rest"])[small.labels]


@pytest.fixture
def model(small, words):
    return GraphHeatMixture(2, random_state=0).fit(small.X, labels=words)


@pytest.mark.parametrize(
    "form",
    [
        lambda words, known: np.where(known, words, None),
        lambda words, known: np.where(known, words, ""),
        lambda words, known: np.where(known, words, "-1"),
        lambda words, known: [w if k else np.nan for w, k in zip(words, known, strict=True)],
        lambda words, known: [w if k else -1 for w, k in zip(words, known, strict=True)],
        lambda words, known: pd.Series(words, dtype="string").where(known),
        lambda words, known: pd.Series(words, dtype="category").where(known),
        lambda words, known: pytest.importorskip("polars").Series(
            np.where(known, words, None).tolist()
        ),
    ],
)
@pytest.mark.parametrize("kind", [GraphHeatMixture, GraphHeatHMM])
def test_words_fit_as_their_numbers_do(kind, form, small, words):
    known = np.arange(300) % 5 == 1
    found = kind(2, random_state=0).fit(small.X, labels=form(words, known))
    expected = kind(2, random_state=0).fit(small.X, labels=np.where(known, 1 - small.labels, -1))
    oracle.assert_same_fit(found, expected)
    assert found.cluster_names_.tolist() == ["rest", "task"]
    assert not hasattr(expected, "cluster_names_")


def test_categories_keep_their_order_and_numbers_their_meaning(small, words, model):
    model.fit(small.X, labels=pd.Categorical(words, ["sleep", "task", "rest"]))
    assert model.cluster_names_.tolist() == ["task", "rest"]
    model.fit(small.X, labels=pd.cut(10 * small.labels, [-1, 5, 20]))
    assert model.cluster_names_.tolist() == ["(-1, 5]", "(5, 20]"]
    found = model.fit_predict(small.X, labels=pd.Categorical(small.labels, [1, 0]))
    assert_array_equal(found, small.labels)
    assert not hasattr(model, "cluster_names_")


def test_a_name_stands_for_its_cluster(model):
    assert model.compare("task", "rest").equals(model.compare(1, 0))
    assert model.edges("task").equals(model.edges(1))
    assert "<td>1: task</td>" in model._repr_html_()
    with pytest.raises(ValueError, match="one of 'rest', 'task'"):
        model.edges("sleep")
    with pytest.raises(ValueError, match="two different"):
        model.compare("rest", 0)


def test_names_follow_their_clusters_and_survive_saving(small, words, model):
    model = model.select([1, 0])
    copy = pickle.loads(pickle.dumps(model))
    model.save(file := io.BytesIO())
    for own in (model, copy, ghmm.load(io.BytesIO(file.getvalue()))):
        assert own.cluster_names_.tolist() == ["task", "rest"]
        assert_array_equal(own.cluster_names_[own.predict(small.X)], words)
    with pytest.raises(ValueError, match="2 distinct names"):
        model.with_parameters(cluster_names_=["on", "on"])


def test_a_warm_start_keeps_each_words_number(small, words):
    model = GraphHeatMixture(2, warm_start=True, random_state=0)
    model.fit(small.X, labels=np.where(words == "task", words, None))
    assert model.cluster_names_.tolist() == ["task", "cluster 1"]
    for labels in (words, None, np.where(words == "rest", words, None)):
        assert_array_equal(model.fit_predict(small.X, labels=labels), small.labels)
        assert model.cluster_names_.tolist() == ["task", "rest"]
    with pytest.raises(ValueError, match="has 'sleep', but warm_start"):
        model.fit(small.X, labels=np.where(words == "task", "sleep", None))
