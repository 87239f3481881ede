import runpy
import sys

import numpy as np
import pytest
from PIL import Image

from tests.running import ROOT


def plot(monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["plot.py", *map(str, words)])
    runpy.run_path(str(ROOT / "postprocess" / "plot.py"), run_name="__main__")


@pytest.mark.parametrize("name", ["TRUSS", "TOWER", "PLATE"])
def test_matplotlib_draws_the_design(result, name, tmp_path, monkeypatch):
    plot(monkeypatch, result(name), tmp_path / "design.png", "--deformed")
    image = np.asarray(Image.open(tmp_path / "design.png").convert("L"))
    assert 0.01 < np.mean(image[100:, : image.shape[1] * 3 // 4] < 200) < 0.9


def test_the_film_shows_the_history_and_replaces_nothing(result, tmp_path, monkeypatch):
    plot(monkeypatch, result("TOWER"), tmp_path / "history.gif")
    with Image.open(tmp_path / "history.gif") as film:
        assert film.n_frames == (result("TOWER") / "history.xdmf").read_text().count("<Time ")
    with pytest.raises(SystemExit, match="2"):
        plot(monkeypatch, result("TOWER"), tmp_path / "history.gif")
