"""Cluster scikit-learn's handwritten digits, and draw each cluster's graph over the pixels.

python examples/digits.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import ghmm

DIGITS = [0, 3, 4, 6]


def main(picture: str = "digits.png") -> None:
    X, y = load_digits(return_X_y=True)
    X, y = X[np.isin(y, DIGITS)], y[np.isin(y, DIGITS)]
    # Pixels that are nearly always blank say nothing about the strokes.
    inked = np.flatnonzero((X > 0).mean(axis=0) > 0.2)
    X = X[:, inked]

    model = ghmm.GraphHeatMixture(len(DIGITS), random_state=0)
    labels = model.fit_predict(X)

    print(f"{len(X)} images of the digits {DIGITS}, on {len(inked)} pixels")
    for k, graph in enumerate(model.backbone_):
        counts = np.bincount(y[labels == k], minlength=10)
        print(
            f"cluster {k}: {counts.sum()} images, {counts.max()} of them the digit "
            f"{counts.argmax()}; {np.count_nonzero(graph) // 2} edges"
        )
    print(f"adjusted Rand index against the digits: {adjusted_rand_score(y, labels):.3f}")

    figure, axes = plt.subplots(1, len(DIGITS), figsize=(12.5, 4), layout="constrained")
    for ax, mean in zip(axes, model.means_, strict=True):
        image = np.zeros(64)
        image[inked] = mean
        ax.imshow(image.reshape(8, 8), cmap="Greys", vmin=0, vmax=45)
    positions = np.column_stack([inked % 8, inked // 8])
    ghmm.plot.graphs(model, positions, labels=False, axes=axes)
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
