"""A part of the package imports only from the parts before it, and no imports go in a circle."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import gp_acq

ROOT = Path(gp_acq.__file__).parent
LAYERS = [
    {"_checks", "_files", "_linalg", "_random", "_threads", "_torch"},
    {"reading"},
    {"domains", "information", "problems"},
    {"kernels"},
    {"models"},
    {"covariance"},
    {"integration"},
    {"acquisition"},
    {"optim"},
    {"diagnostics", "emulator", "plots"},
    {"campaign.keeping"},
    {"campaign.running", "campaign.steering"},
    {"campaign"},
    {"_ax", "_ax_space", "_moved", "demo", "sklearn", ""},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix("__init__").strip("."): path
    for path in ROOT.rglob("*.py")
}


def imported(source):
    """The package's modules that some code imports, also in functions or for types alone."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (within(name.name) for name in node.names if is_ours(name.name))
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            for name in node.names if is_ours(node.module) else ():
                submodule = within(f"{node.module}.{name.name}")
                yield submodule if submodule in MODULES else within(node.module)


def is_ours(module):
    return module.split(".")[0] == "gp_acq"


def within(module):
    return module.removeprefix("gp_acq").removeprefix(".")


def part(module):
    room = ".".join(module.split(".")[:2])
    return room if room in LEVEL else module.split(".")[0]


IMPORTS = {module: set(imported(path.read_text("utf-8"))) for module, path in MODULES.items()}


def test_imports_are_seen_wherever_they_stand():
    source = "def f():\n    import gp_acq.optim.search\n    from gp_acq import plots, Box"
    assert list(imported(source)) == ["optim.search", "plots", ""]


def test_imports_point_one_way():
    for module, others in IMPORTS.items():
        for other in others:
            assert LEVEL[part(other)] <= LEVEL[part(module)], f"{module} imports {other}"


def test_neither_modules_nor_parts_import_each_other():
    between_parts = {name: set() for name in LEVEL}
    for module, others in IMPORTS.items():
        between_parts[part(module)] |= set(map(part, others)) - {part(module)}
    for graph in IMPORTS, between_parts:
        assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_running_and_steering_know_nothing_of_each_other():
    for module, others in IMPORTS.items():
        rooms = {part(module), *map(part, others)}
        assert part(module) == "campaign" or not {"campaign.running", "campaign.steering"} <= rooms


def test_importing_needs_no_optional_package():
    optional = {"ax", "distributed", "matplotlib", "pandas", "polars", "sklearn"}
    code = f"import sys, gp_acq; print({optional} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_only_domains_ask_for_a_domains_type():
    for path in MODULES.values():
        asks = re.findall(
            r"isinstance\([^)]*\b(?:Box|Normal|Region|Pool|Space)\b", path.read_text("utf-8")
        )
        assert not asks, path


def test_an_underscore_marks_what_is_private_to_its_holder():
    assert not [path for path in ROOT.glob("*/**/_[a-z]*") if "__pycache__" not in path.parts]
    for path in MODULES.values():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gp_acq."):
                assert not any(name.name.startswith("_") for name in node.names), path
