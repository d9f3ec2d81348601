import runpy
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

VIGNETTES = sorted((Path(__file__).parent.parent / "vignettes").glob("*.py"))


@pytest.mark.filterwarnings("ignore:.*non-interactive", "ignore::statera.DataWarning")
@pytest.mark.parametrize("path", VIGNETTES, ids=lambda path: path.stem)
def test_vignette_opens_as_a_notebook_and_runs(path, tmp_path, monkeypatch):
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {"markdown", "code"}
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert plt.get_fignums()
