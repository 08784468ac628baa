"""Check that models mean the same on two platforms.

python exchange.py write FOLDER   fits each estimator, and records the models and their answers
python exchange.py check FOLDER   holds this platform to that record
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import capture
import numpy as np
from numpy.testing import assert_allclose

import ghmm


def whole_fits():
    X = ghmm.datasets.make_heat_mixture(300, 12, edge_probability=0.3, random_state=0).X
    wide = ghmm.datasets.make_heat_mixture(30, 40, edge_probability=0.1, random_state=0).X
    series, sites = capture.series()[0], np.repeat(list("uvwxyz"), 20)
    return {
        "heat": ghmm.GraphHeatMixture(2, random_state=0).fit(X[:, :5] * [1, -1, 1, -1, 1]),
        "gaps": ghmm.GraphHeatMixture(2, random_state=0).fit(capture.rows(), groups=sites),
        "wide": ghmm.GraphHeatMixture(2, random_state=0).fit(wide + np.resize([0, 2], (30, 1))),
        "laplacian": ghmm.GraphLaplacianMixture(2, random_state=0).fit(capture.rows()),
        "chain": ghmm.GraphHeatHMM(3, random_state=0).fit(series, lengths=[160, 200]),
    }


def answers(model):
    if model.n_features_in_ == 5:
        return capture.answers(model)
    return {"adjacency_": model.adjacency_.tolist(), "means_": model.means_.tolist()}


def write(folder):
    folder.mkdir(parents=True)
    models = whole_fits()
    assert models["chain"].lags_ > 0
    for name, model in models.items():
        model.save(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        (folder / f"{name}.json").write_text(json.dumps(answers(model)))
    stream = models["chain"].stream(capture.series()[0][:150])
    (folder / "stream.pickle").write_bytes(pickle.dumps(stream))
    (folder / "stream.json").write_text(json.dumps(capture.sequel(stream)))


def compare(found, path, tolerance):
    for key, expected in json.loads(path.read_text()).items():
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(found[key], expected, tolerance, tolerance, err_msg=f"{path}: {key}")
        else:
            assert found[key] == expected, f"{path}: {key}"


def check(folder):
    largest = 0.0
    for name, own in whole_fits().items():
        saved = ghmm.load(folder / f"{name}.npz")
        for model in saved, pickle.loads((folder / f"{name}.pickle").read_bytes()):
            compare(answers(model), folder / f"{name}.json", 1e-8)
        largest = max(largest, np.abs(own.adjacency_ - saved.adjacency_).max())
        assert_allclose(own.adjacency_, saved.adjacency_, atol=1e-4, err_msg=name)
        assert_allclose(own.means_, saved.means_, atol=1e-4, err_msg=name)
    stream = pickle.loads((folder / "stream.pickle").read_bytes())
    compare(capture.sequel(stream), folder / "stream.json", 1e-8)
    print(f"Stored models answer alike, and new fits' weights differ by {largest:.0e} at most.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))
