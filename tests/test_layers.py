"""A part of the package imports only from the parts before it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import gp_acq

LAYERS = [
    {"_checks", "_files", "_linalg", "_random", "_tables", "_threads", "_torch"},
    {"domains", "information", "problems"},
    {"kernels"},
    {"models"},
    {"covariance"},
    {"integration"},
    {"acquisition"},
    {"optim"},
    {"diagnostics", "emulator", "plots"},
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


def test_only_domains_ask_for_a_domains_type():
    for path in Path(gp_acq.__file__).parent.rglob("*.py"):
        asks = re.findall(
            r"isinstance\([^)]*\b(?:Box|Normal|Region|Pool|Space)\b", path.read_text("utf-8")
        )
        assert not asks, path


def test_an_underscore_marks_what_is_private_to_its_holder():
    root = Path(gp_acq.__file__).parent
    assert not [path for path in root.glob("*/**/_[a-z]*") if "__pycache__" not in path.parts]
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gp_acq."):
                assert not any(name.name.startswith("_") for name in node.names), path
