"""Every example and every Python block of the manual runs."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import rasterio

ROOT = Path(__file__).resolve().parents[1]
OFFLINE = {"demo", "saturation", "distance_sampling"}
# Minutes of work, which benchmarks/examples.py runs.
LONG = {"heaton"}
# These take a folder of files that `xlgm.tutorial` does not download.
FROM_FOLDER = {"galicia", "larvae", "madagascar"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - LONG))
def test_example(name, request, monkeypatch, capsys):
    if name not in OFFLINE:
        monkeypatch.setenv("XLGM_DATA", str(request.getfixturevalue("data") / "upstream"))
    if name in FROM_FOLDER:
        monkeypatch.setattr("sys.argv", [name, str(request.getfixturevalue("data"))])
    source = ROOT / "examples" / f"{name}.py"
    made = runpy.run_path(str(source), run_name="__main__")
    assert capsys.readouterr().out
    for path in re.findall(r'"(output/[\w.]+)"', source.read_text()):
        assert Path(path).stat().st_size > 1000
        if path.endswith(".tif"):
            with rasterio.open(path) as raster:
                assert raster.read(1, masked=True).std() > 0
    if name == "gorillas":
        assert made["nests"]["mean"].item() == pytest.approx(647, rel=0.03)
    if name == "distance_sampling":
        assert made["total"]["lower"] < len(made["animals"]) < made["total"]["upper"]
    if name == "madagascar":
        assert made["totals"]["mean"].sum() == pytest.approx(1_237_817, rel=0.01)
    if name == "metals":
        assert made["scores"].crps["joint"] < 0.7 * made["scores"].crps["alone"]
    if name == "galicia":
        # By maximum likelihood the loading is −4.8, with a standard error of 2.1.
        loading = made["post"].summary().loc["sites.field.loading"]
        assert loading["upper"] < 0 and loading["median"] == pytest.approx(-4.8, abs=2.1)
    if name == "frequencies":
        assert made["difference"].abs().max() < 0.01
    if name == "recalibration":
        assert made["scores"].crps["smoothed"] < made["scores"].crps["unsmoothed"]


def blocks_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda page: page.name)
def test_manuals_code(page):
    namespace = {"__name__": "manual"}
    for block in blocks_of(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert "xlgm" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manuals_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
