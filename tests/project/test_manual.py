"""The Python examples of the README and the manual run as they stand, page by page."""

import re

import matplotlib.pyplot as plt
import pytest
from processes import ROOT

PAGES = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::dlsddr.DlsddrWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(PAGES[page]), names)
    plt.close("all")
    assert {"model", "points"} & names.keys()
