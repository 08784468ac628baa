"""The installed package, its examples, and the code in its documentation."""

import importlib.util
import re
import runpy
import subprocess
import sys
from importlib import metadata
from importlib.resources import files

import numpy as np
import pytest

import ghmm
from ghmm import _core


def test_every_source_file_is_installed(checkout):
    """A new folder, or a module outside the folders, has to be listed for Meson by hand."""
    package = checkout / "ghmm"
    for path in [package / "py.typed", *package.rglob("*.py"), *package.rglob("*.pyi")]:
        assert files("ghmm").joinpath(*path.relative_to(package).parts).is_file(), path


def test_nothing_else_is_installed():
    own = [path for path in metadata.files("ghmm") if ".dist-info" not in path.parts[0]]
    if not any(path.name.startswith("_core.") for path in own):
        pytest.skip("an editable install lists no files")
    suffixes = {".py", ".pyc", ".pyi", ".typed", ".pxd", ".h", ".so", ".pyd"}
    assert [path for path in own if path.parts[0] != "ghmm" or path.suffix not in suffixes] == []
    assert {"cython_api.pxd", "graphheat.h", "py.typed"} <= {path.name for path in own}


def test_public_names_resolve_and_are_documented(checkout):
    reference = (checkout / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ghmm.__all__:
        for member in [name, *getattr(getattr(ghmm, name), "__all__", [])]:
            assert member in reference
    for estimator in (ghmm.GraphHeatHMM, ghmm.GraphHeatMixture, ghmm.GraphLaplacianMixture):
        assert all(f"`{name}" in reference for name in estimator().get_params())


def test_the_developers_page_names_files_and_functions_that_exist(checkout):
    page = (checkout / "docs" / "development.md").read_text(encoding="utf-8")

    def read(name):
        folders = checkout / "ghmm", checkout / "csrc" / "kernels", checkout
        found = [folder / name for folder in folders if (folder / name).is_file()]
        assert found, name
        return found[0].read_text(encoding="utf-8")

    assert all(map(read, re.findall(r"`([\w/]+/\w+\.(?:py|pxi))`", page)))
    rows = re.findall(r"^\| ([\d, ]*)\|.*\| `([\w.]+)` \| `(\S+)` \|$", page, re.MULTILINE)
    for _, function, file in rows:
        for name in function.split("."):
            assert re.search(rf"^ *(class|def|cdef .*) {name}\b", read(file), re.MULTILINE), name
    equations = [int(number) for row in rows for number in re.findall(r"\d+", row[0])]
    assert sorted(equations) == list(range(1, 16))


def test_stub_names_what_the_extension_has():
    stub = (files("ghmm") / "_core.pyi").read_text()
    for name in re.findall(r"^(?:def |class )?([A-Za-z]\w+)[(:]", stub, re.MULTILINE):
        assert hasattr(_core, name)


def test_importing_the_unbuilt_source_explains_itself(checkout):
    result = subprocess.run(
        [sys.executable, "-S", "-c", "import ghmm"], cwd=checkout, capture_output=True, text=True
    )
    assert "lacks its compiled core" in result.stderr


def test_show_config(capsys):
    ghmm.show_config()
    printed = capsys.readouterr().out
    assert all(word in printed for word in (ghmm.__version__, np.__version__, "BLAS", _core.SIMD))


def run_example(checkout, monkeypatch, name, *arguments):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    found = runpy.run_path(str(checkout / "examples" / name), run_name="__main__")
    pyplot.close("all")
    return found


@pytest.mark.slow
def test_digits_example(checkout, monkeypatch, tmp_path, capsys):
    run_example(checkout, monkeypatch, "digits.py", tmp_path / "digits.png")
    assert float(re.search(r"digits: ([\d.]+)", capsys.readouterr().out)[1]) > 0.8
    assert (tmp_path / "digits.png").stat().st_size > 10_000


@pytest.mark.slow
def test_regimes_example(checkout, monkeypatch, tmp_path, capsys):
    pytest.importorskip("pandas")
    run_example(checkout, monkeypatch, "regimes.py", tmp_path / "regimes.png")
    assert float(re.search(r"truth: ([\d.]+)", capsys.readouterr().out)[1]) > 0.9
    assert (tmp_path / "regimes.png").stat().st_size > 10_000


@pytest.mark.slow
def test_uber_example(checkout, real_data, monkeypatch, tmp_path, capsys):
    pytest.importorskip("shapely")
    pd = pytest.importorskip("pandas")
    folder = real_data / "uber_manhattan"
    options = ["--table", folder / "signals_june_workdays.csv", "--zones", folder / "zones.geojson"]
    example = run_example(
        checkout, monkeypatch, "uber.py", *options, "--out", tmp_path / "uber.png"
    )
    searched, from_periods, chained = map(
        float, re.findall(r"NMSE ([\d.]+)%", capsys.readouterr().out)
    )
    assert max(from_periods, searched, chained) < 45 and (tmp_path / "uber.png").exists()

    counts = example["count_trips"](
        [folder / "trips_sample.csv"], example["read_zones"](folder / "zones.geojson", None)
    )
    published = pd.read_csv(folder / "signals.csv", index_col=0, parse_dates=True).loc[counts.index]
    # The simplified polygons move a few trips to a neighbouring zone.
    assert counts.shape == (3, 29) and (counts - published).abs().sum().sum() <= 32
    labels = pd.read_csv(folder / "labels.csv", index_col=0, parse_dates=True)
    assert list(example["period_of"](labels.index)) == list(labels.period)


@pytest.mark.slow
def test_documented_code_runs_and_prints_what_is_shown(checkout, monkeypatch, tmp_path):
    if not all(
        map(importlib.util.find_spec, ["pandas", "matplotlib", "networkx", "pygsp", "dask"])
    ):
        pytest.skip("the pages use all the extras")
    script, number = runpy.run_path(checkout / "docs/run_guide.py"), r"-?\d+\.\d+"
    scopes, pictures = {}, []
    for path in script["pages"]():
        # Each page must run alone, so it sees no other page's names or files.
        scope = scopes[path.name] = {}
        (folder := tmp_path / path.stem).mkdir()
        monkeypatch.chdir(folder)
        shown = path.read_text(encoding="utf-8")
        texts = shown, script["run"](shown, scope)
        words, numbers = zip(
            *((re.sub(number, "", t), re.findall(number, t)) for t in texts), strict=True
        )
        assert words[0].split() == words[1].split(), path.name
        numbers = np.array(numbers, dtype=float)
        np.testing.assert_allclose(*numbers, rtol=0.02, atol=0.02, err_msg=path.name)
        assert scope["model"].converged_ and scope["model"].adjacency_.any(), path.name
        drawn = {f"guide_{picture.name}" for picture in folder.glob("*.png")}
        assert drawn == set(re.findall(r"guide_\w+\.png", shown)), path.name
        pictures += drawn
    assert sorted(pictures) == sorted(p.name for p in (checkout / "docs/images").glob("guide_*"))
    scope = scopes["recipes.md"]
    np.testing.assert_allclose(scope["gsp"].W.toarray(), scope["model"].adjacency_[0].clip(0))
    sys.modules["matplotlib.pyplot"].close("all")
