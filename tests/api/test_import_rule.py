"""A folder imports only from those below it."""

import ast
import graphlib
import importlib.util

import pytest
from folders import ROOT

# Lowest first. Names in one string are peers, which may form no circle. * is whatever is not named.
LEVELS = {
    "tvm_tiny": [
        "schedules",
        "relay_passes",
        "errors safe_writing load_tvm",
        "interface",
        "report samples text frontend",
        "aot",
        "micro",
        "module",
        "compiler",
        "transform intrinsics registration",
        "__init__",
        "compress models search pytest_plugin",
        "cli",
        "verification profile generation layer_errors",  # for pickles; nothing imports them
    ],
    "tvm_tiny.schedules": [
        "cores cost operator",
        "machine",
        "kernel",
        "fixed_point",
        "dsp helium thumb",
        "formats",
        "*",
        "decoding length",
    ],
    "tvm_tiny.relay_passes": ["graph", "patterns", "analysis", "*", "decoding"],
}
# microTVM's calls take a Module.
EXCEPTIONS = {("tvm_tiny.micro.library", "tvm_tiny.module"), ("tvm_tiny.micro.project", "tvm_tiny.module")}


def sources():
    for folder in ("tvm_tiny", "relay_passes", "schedules"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            yield ".".join(parts if folder == "tvm_tiny" else ("tvm_tiny", *parts)), ast.parse(path.read_text("utf-8"))


SOURCES = dict(sources())


def imported_by(name):
    for node in ast.walk(SOURCES[name]):
        if isinstance(node, ast.Import):
            yield from (resolved(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            yield from (resolved(f"{base}.{alias.name}") or resolved(base) for alias in node.names)


def resolved(name):
    return next((each for each in (name, f"{name}.__init__") if each in SOURCES), None)


IMPORTS = {(name, target) for name in SOURCES for target in imported_by(name) if target} - EXCEPTIONS


@pytest.mark.parametrize("package", LEVELS)
def test_imports_run_one_way(package):
    levels = {part: level for level, peers in enumerate(LEVELS[package]) for part in peers.split()}
    needs, upward = {}, []
    for pair in IMPORTS:
        if all(name.startswith(f"{package}.") for name in pair):
            source, target = (name.removeprefix(f"{package}.").partition(".")[0] for name in pair)
            if source != target:
                needs.setdefault(source, set()).add(target)
                upward += [pair] * (levels.get(source, levels.get("*")) < levels.get(target, levels.get("*")))
    assert len(needs) > 4 and upward == []
    graphlib.TopologicalSorter(needs).prepare()  # raises on a circle


def test_only_imports_within_a_folder_are_relative():
    nodes = [(name, node) for name, tree in SOURCES.items() for node in ast.walk(tree)]
    relative = [(name, node) for name, node in nodes if isinstance(node, ast.ImportFrom) and node.level]
    assert relative and [name for name, node in relative if node.level > 1 or "." in (node.module or "")] == []
