"""The progress bar."""

import functools
import re

import numpy as np
import pytest
import tqdm.auto

from ghmm import GraphHeatMixture

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(
    "settings",
    [
        {"n_components": 3},
        {"n_components": "auto", "max_components": 4},
        {"n_components": 3, "init_params": "random", "n_init": 3},
    ],
)
def test_the_bar_is_wide_and_fills_steadily(small, capfd, monkeypatch, settings):
    every_step = functools.partial(tqdm.tqdm, mininterval=0, ncols=80, ascii=True)
    monkeypatch.setattr(tqdm.auto, "tqdm", every_step)
    GraphHeatMixture(random_state=0, verbose=1, **settings).fit(small.X)
    frames = re.findall(r"(\d+)%\|(.*?)\|", capfd.readouterr().err)
    shares = [int(share) for share, _ in frames]
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 100)
    assert 15 < shares[len(shares) // 2] < 80
    assert min(len(bar) for _, bar in frames) >= 25


def test_the_default_is_silent(small, capfd):
    GraphHeatMixture(2, random_state=0).fit(small.X)
    assert capfd.readouterr() == ("", "")


def test_the_bar_moves_while_the_edges_of_a_wide_table_are_selected(capfd, monkeypatch):
    monkeypatch.setattr(tqdm.auto, "tqdm", functools.partial(tqdm.tqdm, mininterval=0))
    X = np.random.default_rng(0).normal(size=(40, 150)) + 3 * (np.arange(40)[:, None] % 2)
    GraphHeatMixture(2, random_state=0, verbose=1).fit(X)
    shares = [int(n) for n in re.findall(r"selecting edges +(\d+)%", capfd.readouterr().err)]
    assert len({share for share in shares if share > shares[-1] - 30}) > 8
