"""The project's modules as syntax trees, and what each name in them refers to."""

import ast
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.util import resolve_name
from pathlib import Path

from compiler import BuildError
from edged_compiled import source_path

Function = ast.FunctionDef | ast.AsyncFunctionDef


class Module:
    def __init__(self, name: str, path: Path) -> None:
        self.name = name
        self.path = path
        self.source = path.read_bytes()
        self.tree = ast.parse(self.source, str(path))
        self.imports: dict[str, str] = {}
        """The dotted name behind each name imported at the top level, or under `TYPE_CHECKING`."""
        self.for_typing_only: set[str] = set()
        self.definitions: dict[str, ast.stmt] = {}
        for statement in self.tree.body:
            self.imports.update(self._imported(statement))
            match statement:
                case ast.If(test=ast.Name(id="TYPE_CHECKING") | ast.Attribute(attr="TYPE_CHECKING")):
                    names = dict(pair for inner in statement.body for pair in self._imported(inner))
                    self.imports.update(names)
                    self.for_typing_only.update(names)
                case ast.ClassDef(name=defined) | ast.FunctionDef(name=defined):
                    self.definitions[defined] = statement
                case ast.AnnAssign(target=ast.Name(id=defined)):
                    self.definitions[defined] = statement

    @cached_property
    def rebound(self) -> set[str]:
        """The top-level names that are assigned more than once."""
        names = [name for statement in self.tree.body for name in bound_by(statement)]
        declared = {n for node in ast.walk(self.tree) if isinstance(node, ast.Global) for n in node.names}
        return declared | {name for name, count in Counter(names).items() if count > 1}

    def error(self, node: ast.stmt | ast.expr, message: str) -> BuildError:
        return BuildError(f"{self.path}:{node.lineno}: {message}")

    def _imported(self, statement: ast.stmt) -> Iterator[tuple[str, str]]:
        if isinstance(statement, ast.Import):
            for alias in statement.names:
                top = alias.name.partition(".")[0]
                yield (alias.asname, alias.name) if alias.asname else (top, top)
        elif isinstance(statement, ast.ImportFrom):
            package = self.name if self.path.stem == "__init__" else self.name.rpartition(".")[0]
            origin = resolve_name("." * statement.level + (statement.module or ""), package)
            for alias in statement.names:
                yield alias.asname or alias.name, f"{origin}.{alias.name}"


def bound_by(node: ast.AST) -> Iterator[str]:
    """The names that a statement binds in its own scope. Those of its comprehensions are counted too."""
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            yield node.name
            return
        case ast.Name(ctx=ast.Store() | ast.Del()):
            yield node.id
        case ast.arg():
            yield node.arg
        case ast.alias():
            yield node.asname or node.name.partition(".")[0]
        case ast.ExceptHandler(name=str(name)) | ast.MatchAs(name=str(name)) | ast.MatchStar(name=str(name)):
            yield name
    for child in ast.iter_child_nodes(node):
        yield from bound_by(child)


class Program:
    def __init__(self, root: Path, names: Sequence[str]) -> None:
        self.root = root
        self._modules: dict[str, Module | None] = {}
        self.listed: dict[str, Module] = {}
        for name in names:
            module = self._module(name)
            if module is None or module.path.stem == "__init__":
                raise BuildError(f"{name} is listed to be compiled, but {source_path(root, name)} is missing")
            self.listed[name] = module

    def resolve(self, module: Module, node: ast.expr) -> str:
        """The dotted name of the definition that a name or attribute refers to, or "" for other nodes."""
        if isinstance(node, ast.Attribute):
            owner = self.resolve(module, node.value)
            return owner and self._follow(f"{owner}.{node.attr}")
        if not isinstance(node, ast.Name):
            return ""
        if node.id in module.imports:
            return self._follow(module.imports[node.id])
        return f"{module.name}.{node.id}" if node.id in module.definitions else node.id

    @cached_property
    def base_names(self) -> set[str]:
        """Every word among the bases of any class in the packages, compiled or not."""
        packages = {name.partition(".")[0] for name in self.listed}
        sources = (path.read_text("utf-8") for top in packages for path in (self.root / top).rglob("*.py"))
        bases = (found for text in sources for found in re.findall(r"\bclass \w+\(([^)]*)", text))
        return {word for found in bases for word in re.findall(r"\w+", found)}

    def _follow(self, dotted: str) -> str:
        """Looks through modules that only import a name."""
        seen = set()
        while dotted not in seen:
            seen.add(dotted)
            owner, _, name = dotted.rpartition(".")
            if (module := self._module(owner)) is not None:
                dotted = module.imports.get(name, dotted)
        return dotted

    def _module(self, name: str) -> Module | None:
        if name not in self._modules:
            paths = source_path(self.root, name), source_path(self.root, f"{name}.__init__")
            found = (Module(name, path) for path in paths if name and path.is_file())
            self._modules[name] = next(found, None)
        return self._modules[name]
