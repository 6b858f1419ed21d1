"""A part of the package imports only from the parts before it."""

import re
import subprocess
import sys
from pathlib import Path

import gp_acq

LAYERS = [
    {"_checks", "_linalg", "_random", "_torch"},
    {"domains", "information", "problems"},
    {"kernels"},
    {"models"},
    {"covariance"},
    {"acquisition"},
    {"optim"},
    {"diagnostics", "plots"},
    {"campaign"},
    {"_ax", "_moved", "demo", "__init__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def test_imports_point_one_way():
    root = Path(gp_acq.__file__).parent
    for path in root.rglob("*.py"):
        part = path.relative_to(root).with_suffix("").parts[0]
        for other in re.findall(r"^from gp_acq\.(\w+)", path.read_text("utf-8"), re.M):
            assert LEVEL[other] <= LEVEL[part], f"{path} imports {other}"


def test_importing_needs_no_optional_package():
    code = "import sys, gp_acq; print({'ax', 'distributed', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
