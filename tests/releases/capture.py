"""Record what the installed ghmm promises to later releases: python capture.py FOLDER

Run it under a release. What the first release lacks is recorded only where it exists.
"""

import inspect
import json
import pickle
import re
import sys
import warnings
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import ghmm

SINCE_0_2, SINCE_0_3 = hasattr(ghmm, "GraphHeatHMM"), hasattr(ghmm, "GroupAligner")
ESTIMATORS = ["GraphHeatMixture", "GraphLaplacianMixture"] + SINCE_0_2 * ["GraphHeatHMM"]
METHODS = (
    "predict",
    "predict_proba",
    "filter_proba",
    "score_samples",
    "impute",
    "score",
    "bic",
    "aic",
)


def public_objects():
    """Return every public function, class and method, by its dotted name."""
    found = {name: getattr(ghmm, name) for name in ghmm.__all__}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    for name, cls in list(found.items()):
        for owner in getattr(cls, "__mro__", ()):
            # scikit-learn's own methods are not ours to promise.
            for member, value in vars(owner).items() if owner.__module__[:4] == "ghmm" else ():
                if inspect.isfunction(value) and member[0] != "_":
                    found[f"{name}.{member}"] = getattr(cls, member)
    return found


def parameters(function):
    """Return each parameter's name, kind and default, or None for what has no signature."""
    if not callable(function) or Warning in getattr(function, "__mro__", ()):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def declarations(path):
    """Each statement of a header, or of a .pxd, without comments or layout."""
    text = re.sub(r"/\*.*?\*/|# .*?\n", "", path.read_text(), flags=re.DOTALL)
    if path.name.endswith(".h"):
        text = text[text.index("enum {") : text.index("static inline")]
    pieces = text.split("\n\n") if path.name.endswith(".pxd") else text.split(";")
    return [" ".join(piece.split()) for piece in pieces if piece.strip()]


def fitted_interface(estimator):
    model = estimator(2, random_state=0).fit(rows())
    return {
        "attributes": {
            name: list(np.shape(getattr(model, name)))
            for name in sorted(dir(model))
            if name[0] != "_" and name[-1] == "_"
        },
        "edges": list(model.edges().columns),
        "candidates_": list(model.candidates_),
        "history_": list(model.history_),
    } | {name: list(frame.columns) for name, frame in frames(model, rows()).items()}


def frames(model, X):
    """The results that are frames, but for `edges`."""
    found = {
        name: getattr(model, name)(X)
        for name in ("anomalies", "segments", "occupancy")
        if hasattr(model, name)
    }
    if hasattr(model, "edge_errors_"):
        found["compare"] = model.compare(0, 1).sort_values(["source", "target"])
    return found


def interface():
    return {
        "signatures": {name: parameters(value) for name, value in sorted(public_objects().items())},
        "fitted": {name: fitted_interface(getattr(ghmm, name)) for name in ESTIMATORS},
        "graphheat.h": declarations(files("ghmm") / "include" / "graphheat.h"),
        "cython_api.pxd": declarations(files("ghmm") / "cython_api.pxd"),
    }


def rows():
    """Two clusters on five nodes, with gaps. NumPy never changes this generator's stream."""
    rng = np.random.RandomState(0)
    X = rng.normal(size=(120, 5)).cumsum(axis=1) / 3
    X[::2] += [4, -4, 4, -4, 0]
    return np.where(rng.rand(120, 5) < 0.03, np.nan, X)


def series():
    """Three regimes that last, under smooth noise with heavy tails, and every tenth row's label."""
    rng = np.random.RandomState(1)
    labels = np.repeat([0, 1, 2, 0, 2, 1, 0], [70, 50, 40, 60, 30, 60, 50])
    noise = rng.standard_t(4, size=(362, 5)).cumsum(axis=1) * [1, -1, 1, 1, -1] / 3
    X = noise[2:] + noise[1:-1] + noise[:-2] + 4 * np.eye(5)[labels]
    return np.where(rng.rand(360, 5) < 0.03, np.nan, X), np.where(np.arange(360) % 10, -1, labels)


def models_since_0_2():
    X, (stays, labels), chain = rows(), series(), ghmm.GraphHeatHMM
    heat, known = ghmm.GraphHeatMixture, np.where(np.arange(120) < 30, np.arange(120) % 2, -1)
    found = {
        "signed": heat(2, signed=True, random_state=5).fit(X * [1, -1, 1, -1, 1]),
        "robust": heat(2, signed=True, robust=True, random_state=6).fit(X),
        "robust_laplacian": ghmm.GraphLaplacianMixture(2, robust=True, random_state=7).fit(X),
        "labelled": heat(2, random_state=8).fit(X, labels=known),
        "chain": chain(3, random_state=9).fit(stays, lengths=[160, 200]),
        "plain_chain": chain(2, signed=False, robust=False, memory=1, random_state=10).fit(stays),
        "labelled_chain": chain("auto", max_components=4, random_state=11).fit(
            stays, labels=labels
        ),
        "reordered_chain": chain(3, random_state=9).fit(stays),
        "known_chain": chain(2, memory=3, random_state=12),
    }
    moved, signed = found["reordered_chain"], found["signed"]
    known = {"means_": signed.means_, "adjacency_": signed.adjacency_}
    known["transmat_"] = [[0.9, 0.1], [0, 1]]
    if hasattr(moved, "select"):
        found["reordered_chain"] = moved.select([2, 0, 1])
        found["known_chain"] = found["known_chain"].with_parameters(**known)
    else:
        for name in ("weights_", "means_", "scales_", "adjacency_"):
            setattr(moved, name, getattr(moved, name)[[2, 0, 1]])
        vars(found["known_chain"]).update(known)
    return found


def models_since_0_3():
    X, (stays, labels), chain = rows(), series(), ghmm.GraphHeatHMM
    words = np.array(["walk", "rest", "run", None])[labels]
    sites = np.repeat(list("uvwxyz"), 20)
    return {
        "grouped": ghmm.GraphHeatMixture(2, robust=True, random_state=13).fit(
            X, labels=["left", "right"] * 60, groups=sites
        ),
        "grouped_laplacian": ghmm.GraphLaplacianMixture(2, random_state=14).fit(X, groups=sites),
        "lagged_chain": chain(3, lags=3, mean_stay=40, random_state=15).fit(stays),
        "grouped_chain": chain(3, random_state=16).fit(
            stays, labels=words, groups=np.repeat(["ann", "bob", "cy"], 120)
        ),
    }


def followers():
    """The other things that pickle: streams that have seen some rows, and an aligner."""
    import pandas as pd

    stays, chain = series()[0], ghmm.GraphHeatHMM
    named = pd.DataFrame(stays, columns=list("abcde"))
    return {
        "lagged": chain(3, random_state=17).fit(named).stream(named[:150]),
        "plain": chain(2, signed=False, robust=False, memory=1, random_state=18)
        .fit(stays)
        .stream(stays[:5]),
        "aligner": ghmm.GroupAligner().fit([rows()[:60], rows()[60:]]),
    }


def sequel(follower):
    """What a stream or an aligner makes of further rows, as JSON."""
    if hasattr(follower, "transform"):
        found = {"aligned": np.vstack(follower.transform([rows()[:30], rows()[90:]]))}
    else:
        updates = [follower.update(row) for row in series()[0][150:170]]
        found = dict(zip(updates[0]._fields, zip(*updates, strict=True), strict=True))
        found |= {f"ahead {name}": own for name, own in follower.forecast(3)._asdict().items()}
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def models():
    import pandas as pd

    X, heat = rows(), ghmm.GraphHeatMixture
    named = pd.DataFrame(X, columns=list("abcde"))
    pairs = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")]
    found = {
        "default": heat(2, random_state=0).fit(X),
        "named": heat("auto", max_components=3, edge_mask=pairs, random_state=1).fit(named),
        "paper": heat(2, tau=0.2, beta=0.1, scale="none", random_state=2).fit(X),
        "timed": heat(2, scale="cluster", random_state=3).fit(X, diffusion_time=[0.2, 0.4] * 60),
        "laplacian": ghmm.GraphLaplacianMixture(2, mean_degree=2, random_state=4).fit(X),
    }
    found |= models_since_0_2() if SINCE_0_2 else {}
    return found | (models_since_0_3() if SINCE_0_3 else {})


def answers(model):
    """Everything that a fitted model tells, as JSON."""
    # A model from known parameters lists its defaults once it has been used.
    model.sample()
    X = series()[0][60:130:2] if hasattr(model, "transmat_") else rows()[:12]
    found = {
        name: getattr(model, name)
        for name in dir(model)
        if name[0] != "_" and name[-1] == "_" and hasattr(model, name)
    }
    for name in ("candidates_", "history_"):
        found |= {f"{name}{key}": value for key, value in found.pop(name, {}).items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in filter(lambda name: hasattr(model, name), METHODS):
            found[name] = getattr(model, name)(X)
        found["sample"] = model.sample(3)[0]
        for name, frame in frames(model, X).items() if find_spec("pandas") else ():
            found |= {f"frame {name} {column}": frame[column].tolist() for column in frame}
    found |= {f"parameter {name}": repr(value) for name, value in model.get_params().items()}
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def main(folder):
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    (folder / "unfitted.pickle").write_bytes(pickle.dumps(ghmm.GraphHeatMixture(2, random_state=0)))
    for name, model in models().items():
        # Pickled first, since saving fills in what a model from known parameters lacks.
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        model.save(folder / f"{name}.npz")
        (folder / f"{name}.json").write_text(json.dumps(answers(model)) + "\n")
    for name, follower in followers().items() if SINCE_0_3 else ():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(follower))
        (folder / f"{name}.json").write_text(json.dumps(sequel(follower)) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
