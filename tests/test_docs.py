"""The examples in the README and the manual. The blocks of one page share their names."""

import re
from pathlib import Path

import jax
import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page in PAGES if PAGES[page]])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", False)  # As a new user has it.
    try:
        exec(compile("\n".join(PAGES[page]), page, "exec"), {})
    finally:
        jax.config.update("jax_enable_x64", True)
