"""Fail if any of the project's modules import one another in a circle."""

import graphlib
import sys
import tomllib
from pathlib import Path

import grimp

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))
graph = grimp.build_graph(*project["tool"]["importlinter"]["root_packages"], cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit(f"These modules import one another in a circle: {' <- '.join(error.args[1])}")
