import ast
import graphlib
import inspect
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

import effortless_roman
from effortless_roman import diagnostics

ROOT = Path(effortless_roman.__file__).parent
#: Each layer may import those before it.
LAYERS = [
    "_model",
    "_core",
    "_io",
    "_simulate",
    "_stars",
    "_diagnostics",
    "_stages",
    "_transients",
    "_run",
    "_cli",
]
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path.name != "__init__.py"
}


def exports(folder):
    """Return the module or folder that each name of a folder comes from. A lazy one has a stub."""
    init = ast.parse(max(ROOT.joinpath(*folder).glob("__init__.py*")).read_text())
    return {
        alias.name: (*folder, node.module or alias.name)
        for node in init.body
        for alias in getattr(node, "names", [])
    }


def home(folder, name):
    source = exports(folder)[name]
    return source if source in TREES else home(source, name)


def running(node):
    """Yield the nodes under one, except those that only a type checker reads."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from running(child)


def own_imports(module):
    """Yield each module or folder of ours that is named in an import, with a name taken from it."""
    for node in running(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            named = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            yield from ((named, a.name) for a in node.names if a.name != "__version__")


def libraries(layer):
    nodes = [node for module in TREES if module[0] == layer for node in running(TREES[module])]
    names = [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.split(".")[0] for name in names}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    used = {named[0] for module in TREES if module[0] == layer for named, _ in own_imports(module)}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])
    banned = {"stpipe", "romancal"} if layer != "_run" else set()
    if layer in ("_model", "_core"):
        banned |= {"asdf", "roman_datamodels", "galsim", "matplotlib"}
    assert not libraries(layer) & banned
    if layer == "_simulate":
        assert "_core" not in used


def test_a_folder_is_entered_only_through_its_init_and_there_is_no_cycle():
    graph = {module: set() for module in TREES}
    for module in TREES:
        for named, name in own_imports(module):
            if named in TREES:
                assert named[:-1] == module[: len(named) - 1], f"{module} reaches into {named}"
                assert not name.startswith("_"), f"{module} imports the private {name}"
                graph[module].add(named)
            elif (*named, name) in TREES:
                graph[module].add((*named, name))
            else:
                graph[module].add(home(named, name))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_private_attribute_is_read_from_another_folder():
    def private(folder, context):
        return {
            (node.attr, module)
            for module in TREES
            if module[:-1] == folder
            for node in ast.walk(TREES[module])
            if isinstance(node, ast.Attribute)
            and isinstance(node.ctx, context)
            and node.attr.startswith("_")
            and not node.attr.startswith("__")
            and (context is ast.Store or ast.unparse(node.value) not in ("self", "cls", "super()"))
        }

    for folder in {module[:-1] for module in TREES}:
        trees = [TREES[module] for module in TREES if module[:-1] == folder]
        own = {name for name, _ in private(folder, ast.Store)}
        own |= {getattr(node, "name", "") for tree in trees for node in ast.walk(tree)}
        own |= {
            "_fields",
            "_replace",
            "_asdict",
            "_exit",
            "_instance",
            "_getframe",
        }  # of other libraries
        assert not {each for each in private(folder, ast.Load) if each[0] not in own}


def test_each_folder_says_what_it_is_for():
    for folder in {module[:-1] for module in TREES}:
        assert import_module(".".join(["effortless_roman", *folder])).__doc__


PUBLIC = {n: getattr(m, n) for m in (effortless_roman, diagnostics) for n in m.__all__}


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_a_public_function_is_documented_with_real_types(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    for section in ("Parameters", "Returns", "Raises"):
        assert f"\n{section}\n---" in text
    for parameter in signature.parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.name in text
        assert "Any" not in str(parameter.annotation).split(" | ")
    assert signature.return_annotation != "Any"


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_error_is_public():
    def family(error):
        return {error}.union(*map(family, error.__subclasses__()))

    assert family(effortless_roman.EffortlessError) <= set(PUBLIC.values())


def test_no_module_hides_an_export_of_the_same_name():
    for folder in {module[:-1] for module in TREES} - {(), ("_doors",)}:
        package = import_module(".".join(["effortless_roman", *folder]))
        for name in exports(folder):
            assert (*folder, name) not in TREES or inspect.ismodule(getattr(package, name))
