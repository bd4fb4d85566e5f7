"""The layout of the package."""

import ast
from pathlib import Path

import qnjax

ROOT = Path(qnjax.__file__).parent
MODULES = sorted(ROOT.rglob("*.py"))
# A module may import from its own place, and from those that come later.
PLACES = """
    __init__ _old_paths numpyro plot optax scipy manifolds updates _fitting _api _drivers
    _derivatives _methods _verdict _reports _objectives _hessian _inputs _linear _domains
    _status _point _packing _parts _roundoff _scales _branches _formulas _vectors _platforms _host
""".split()  # noqa: SIM905


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in MODULES:
        below = PLACES[PLACES.index(path.relative_to(ROOT).parts[0].removesuffix(".py")) :]
        for name in imported(path):
            package, *inner = name.split(".")
            assert package != "qnjax" or inner[0] in below, f"{path} imports {name}"


def test_no_family_imports_another():
    families = [path.name for path in (ROOT / "_methods").iterdir() if path.name.isidentifier()]
    for family in families:
        for path in (ROOT / "_methods" / family).rglob("*.py"):
            for name in imported(path):
                if name.startswith("qnjax._methods."):
                    assert name.split(".")[2] in (family, "family"), f"{path} imports {name}"
