"""Record what the installed ghmm promises to later releases: python capture.py FOLDER

Run it under a release. It may use only what every release has.
"""

import inspect
import json
import pickle
import re
import sys
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np

import ghmm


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
    }


def interface():
    return {
        "signatures": {name: parameters(value) for name, value in sorted(public_objects().items())},
        "fitted": {
            name: fitted_interface(getattr(ghmm, name))
            for name in ("GraphHeatMixture", "GraphLaplacianMixture")
        },
        "graphheat.h": declarations(files("ghmm") / "include" / "graphheat.h"),
        "cython_api.pxd": declarations(files("ghmm") / "cython_api.pxd"),
    }


def rows():
    """Two clusters on five nodes, with gaps. NumPy never changes this generator's stream."""
    rng = np.random.RandomState(0)
    X = rng.normal(size=(120, 5)).cumsum(axis=1) / 3
    X[::2] += [4, -4, 4, -4, 0]
    return np.where(rng.rand(120, 5) < 0.03, np.nan, X)


def models():
    import pandas as pd

    X, heat = rows(), ghmm.GraphHeatMixture
    named = pd.DataFrame(X, columns=list("abcde"))
    pairs = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")]
    return {
        "default": heat(2, random_state=0).fit(X),
        "named": heat("auto", max_components=3, edge_mask=pairs, random_state=1).fit(named),
        "paper": heat(2, tau=0.2, beta=0.1, scale="none", random_state=2).fit(X),
        "timed": heat(2, scale="cluster", random_state=3).fit(X, diffusion_time=[0.2, 0.4] * 60),
        "laplacian": ghmm.GraphLaplacianMixture(2, mean_degree=2, random_state=4).fit(X),
    }


def answers(model):
    """Everything that a fitted model tells, as JSON."""
    X = rows()[:12]
    found = {
        name: getattr(model, name)
        for name in dir(model)
        if name[0] != "_" and name[-1] == "_" and not isinstance(getattr(model, name), dict)
    }
    for name in ("candidates_", "history_"):
        found |= {f"{name}{key}": value for key, value in getattr(model, name).items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in ("predict", "predict_proba", "score_samples", "impute", "score", "bic", "aic"):
            found[name] = getattr(model, name)(X)
        found["sample"] = model.sample(3)[0]
    found |= {f"parameter {name}": repr(value) for name, value in model.get_params().items()}
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def main(folder):
    folder.mkdir(parents=True)
    (folder / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    (folder / "unfitted.pickle").write_bytes(pickle.dumps(ghmm.GraphHeatMixture(2, random_state=0)))
    for name, model in models().items():
        model.save(folder / f"{name}.npz")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        (folder / f"{name}.json").write_text(json.dumps(answers(model)) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
