"""The limits that keep the package easy to find one's way in."""

import ast
import collections
import graphlib
from pathlib import Path

import grimp

import r2dpjax

PACKAGE = Path(r2dpjax.__file__).parent
FILES = [x for x in PACKAGE.rglob("*") if x.suffix in (".py", ".pyi", ".typed")]


def test_no_folder_has_over_20_files():
    sizes = collections.Counter(path.parent for path in FILES)
    assert {folder: size for folder, size in sizes.items() if size > 20} == {}


def test_no_class_name_is_defined_twice():
    places = collections.defaultdict(list)
    for path in FILES:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                places[node.name].append(str(path.relative_to(PACKAGE)))
    assert {name: files for name, files in places.items() if len(files) > 1} == {}


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too, and so do those for type checkers."""
    graph = grimp.build_graph("r2dpjax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    # Sorting raises a CycleError that lists the modules of a circle.
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules
