"""The examples in the README and the manual. The blocks of one page share their names.

A block that opens with `import library  # Before.` shows another library's way. It runs apart,
after its page's first block, so that the rest of the page does not depend on that library.
"""

import importlib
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
BEFORE = re.compile(r"import (\w+).*  # Before\.\n")
OTHERS = [
    pytest.param(page, match[1], block, id=f"{page}-{match[1]}")
    for page, blocks in PAGES.items()
    for block in blocks
    if (match := BEFORE.match(block))
]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", False)  # As a new user has it.
    yield lambda page, blocks: exec(compile("\n".join(blocks), page, "exec"), {})
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", [page for page in PAGES if PAGES[page]])
def test_examples(page, run):
    run(page, [block for block in PAGES[page] if not BEFORE.match(block)])


@pytest.mark.parametrize(("page", "library", "block"), OTHERS)
def test_examples_of_other_libraries(page, library, block, run):
    try:
        importlib.import_module(library)
    except (ImportError, AttributeError) as error:  # It may use names that jax has removed.
        pytest.skip(f"{library} does not import with jax {jax.__version__}: {error}")
    run(page, [PAGES[page][0], block])
