"""Cut a time series into regimes, and draw its segments and each regime's graph.

python examples/regimes.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import ghmm


def main(picture: str) -> None:
    # A stand-in for your own recording: three regimes with one mean, that differ in their graphs.
    data = ghmm.datasets.make_heat_chain(
        6000, 12, 3, mean_stay=400, autocorrelation=0.8, negative_share=0.2, random_state=1
    )
    table = pd.DataFrame(
        data.X,
        index=pd.date_range("2024-01-01", periods=len(data.X), freq="min"),
        columns=[f"s{j}" for j in range(data.X.shape[1])],
    )

    model = ghmm.GraphHeatHMM(3, random_state=0).fit(table)
    labels, segments = model.predict(table), model.segments(table)
    print(segments.head())
    print(f"{len(segments)} segments; {model.memory_:.1f} rows are worth one independent row")
    print(f"adjusted Rand index against the truth: {adjusted_rand_score(data.labels, labels):.3f}")

    figure = plt.figure(figsize=(11, 6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1, 2.4])
    ghmm.plot.timeline(labels, table.index, ax=top.subplots())
    ghmm.plot.graphs(model, axes=bottom.subplots(1, 3))
    figure.savefig(picture, dpi=90)
    print(f"saved {picture}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "regimes.png")
