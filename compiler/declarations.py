"""The rules: which classes become extension types, which functions get C calls, and every C type."""

import ast
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from compiler.program import Function, Module, Program, bound_by

# A C type is one of these, a builtin's name, or the dotted name of an extension class.
OBJECT, DOUBLE, BINT, INT, POINTER = "object", "double", "bint", "Py_ssize_t", "const unsigned char*"
_SCALARS = {"float": DOUBLE, "bool": BINT, "edged_compiled.Int": INT, "edged_compiled.Pointer": POINTER}
FLAG, UNSIGNED = "_c_Flag", "unsigned long long"
_SCALARS |= {
    "edged_compiled.Unsigned": UNSIGNED,
    "edged_compiled.Int32": "int",
    "edged_compiled.Short": "unsigned short",
    "edged_compiled.Byte": "unsigned char",
    "edged_compiled.Flag": FLAG,
}
_BUILTINS = {"bytes", "bytearray", "list", "dict", "set"}
_DISPLAYS: dict[type, str] = {
    ast.List: "list",
    ast.Dict: "dict",
    ast.Set: "set",
    ast.ListComp: "list",
    ast.DictComp: "dict",
    ast.SetComp: "set",
}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitOr: operator.or_,
    ast.BitAnd: operator.and_,
    ast.BitXor: operator.xor,
}
_CLOSURES = ast.Lambda | ast.GeneratorExp | ast.Yield | ast.YieldFrom | ast.ClassDef | Function


@dataclass(frozen=True)
class Signature:
    """Of a function that C calls directly. A method's leaves out `self`."""

    returns: str
    names: tuple[str, ...] = field(compare=False)
    types: tuple[str, ...]
    optional: int


@dataclass(eq=False)
class Extension:
    """A class that becomes an extension type."""

    name: str
    module: Module
    node: ast.ClassDef
    base: "Extension | None"
    is_protocol: bool
    attributes: dict[str, str] = field(default_factory=dict)
    methods: dict[str, Signature] = field(default_factory=dict)

    def lineage(self) -> list["Extension"]:
        return [self, *(self.base.lineage() if self.base else ())]

    def allows_weak_references(self) -> bool:
        """As in Python, unless its `__slots__` and its bases' all leave that out."""
        slots = [_members(each).get("__slots__") for each in self.lineage()]
        return any(given is None or "__weakref__" in ast.unparse(given) for given in slots)

    def functions(self) -> list[Function]:
        return [node for node in self.node.body if isinstance(node, Function)]


def parameters(function: Function) -> list[ast.arg]:
    return [*function.args.posonlyargs, *function.args.args, *function.args.kwonlyargs]


def storable(kind: str) -> str:
    """A pointer must not outlive its function, so an attribute or a result holds the bytes themselves."""
    return "bytes" if kind == POINTER else kind


class Declarations:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.classes: dict[str, Extension] = {}
        """Each comes after its base."""
        self.functions: dict[str, Signature] = {}
        top = [(f"{m.name}.{n}", m, d) for m in program.listed.values() for n, d in m.definitions.items()]
        for name, _, _ in top:
            self._extension(name)
        for name, module, node in top:
            direct = isinstance(node, ast.FunctionDef) and node.name not in module.rebound
            if direct and isinstance(node, Function) and (found := self._signature(module, node, skip=0)):
                self.functions[name] = found
        for extension in self.classes.values():
            self._find_attributes(extension)
            self._find_methods(extension)

    def is_final(self, extension: Extension) -> bool:
        """Cython refuses a final class that overrides a method, so one with a base is never final."""
        derived = any(other.base is extension for other in self.classes.values())
        return not derived and not extension.base and extension.node.name not in self.program.base_names

    def type_of(self, module: Module, annotation: ast.expr | None) -> str:
        match annotation:
            case ast.Constant(value=str(text)):
                return self.type_of(module, ast.parse(text, mode="eval").body)
            case ast.BinOp(left=inner, op=ast.BitOr(), right=ast.Constant(value=None)):
                kind = self.type_of(module, inner)
                return OBJECT if kind in _SCALARS.values() else kind
            case ast.Subscript(value=outer, slice=inner):
                final = self.program.resolve(module, outer) == "typing.Final"
                return self.type_of(module, inner if final else outer)
            case ast.Name() | ast.Attribute():
                name = self.program.resolve(module, annotation)
                return name if name in _BUILTINS or name in self.classes else _SCALARS.get(name, OBJECT)
        return OBJECT

    def type_of_variable(self, module: Module, node: ast.AnnAssign) -> str:
        if node.value and self.program.resolve(module, node.annotation) == "typing.Final":
            return self._type_of_value(module, node.value)
        return self.type_of(module, node.annotation)

    def constant(self, module: Module, node: ast.expr) -> int | float | None:
        """The value of arithmetic on literals and on the `Final` numbers of compiled modules."""
        match node:
            case ast.Constant(value=int(value) | float(value)):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                number = self.constant(module, operand)
                return None if number is None else -number
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                a, b = self.constant(module, left), self.constant(module, right)
                return None if a is None or b is None else _OPERATORS[type(op)](a, b)
        name = self.program.resolve(module, node)
        if name == "edged_compiled.COMPILED":
            return True
        final = self._final(name)
        return self.constant(*final) if final else None

    def layout(self, module: Module, node: ast.expr) -> str:
        """The format, if the node names a `Final` `struct.Struct` of a compiled module."""
        match self._final(self.program.resolve(module, node)):
            case home, ast.Call(func=maker, args=[ast.Constant(value=str(layout))]):
                if self.program.resolve(home, maker) == "struct.Struct":
                    return layout
        return ""

    def _final(self, dotted: str) -> tuple[Module, ast.expr] | None:
        match self._definition(dotted):
            case home, ast.AnnAssign(
                annotation=ast.Subscript(value=marker) | marker, value=ast.expr() as given
            ):
                if self.program.resolve(home, marker) == "typing.Final":
                    return home, given
        return None

    def _definition(self, dotted: str) -> tuple[Module, ast.stmt] | None:
        owner, _, name = dotted.rpartition(".")
        module = self.program.listed.get(owner)
        return (module, module.definitions[name]) if module and name in module.definitions else None

    def _extension(self, name: str) -> Extension | None:
        match self._definition(name):
            case module, ast.ClassDef(keywords=[], bases=[] | [_]) as node if (
                name not in self.classes
                and all(
                    self.program.resolve(module, each) == "edged_compiled.untracked"
                    for each in node.decorator_list
                )
            ):
                parent = self.program.resolve(module, node.bases[0]) if node.bases else "object"
                base, is_protocol = self._extension(parent), parent == "asyncio.Protocol"
                if base or is_protocol or parent == "object":
                    self.classes[name] = Extension(name, module, node, base, is_protocol)
        return self.classes.get(name)

    def _signature(self, module: Module, node: Function, skip: int) -> Signature | None:
        given = node.args
        if (
            isinstance(node, ast.AsyncFunctionDef)
            or node.decorator_list
            or node.name.startswith("__")
            or any((given.vararg, given.kwarg, given.kwonlyargs, given.posonlyargs))
            or any(isinstance(inner, _CLOSURES) for statement in node.body for inner in ast.walk(statement))
        ):
            return None
        return Signature(
            storable(self.type_of(module, node.returns)),
            tuple(each.arg for each in given.args[skip:]),
            tuple(self.type_of(module, each.annotation) for each in given.args[skip:]),
            len(given.defaults),
        )

    def _find_methods(self, extension: Extension) -> None:
        """A method and its overrides share a slot, so C calls them only if all have one signature."""
        for method in extension.functions():
            first = [c for c in extension.lineage() if method.name in _members(c)][-1]
            family = [c for c in self.classes.values() if first in c.lineage()]
            signatures = {
                self._signature(c.module, node, skip=1) if isinstance(node, Function) else None
                for c in family
                for node in c.node.body
                if method.name in bound_by(node)
            }
            if len(signatures) == 1 and (own := self._signature(extension.module, method, skip=1)):
                extension.methods[method.name] = own

    def _find_attributes(self, extension: Extension) -> None:
        module, annotated, inferred = extension.module, dict[str, str](), dict[str, str]()
        for node in extension.node.body:
            match node:
                case ast.AnnAssign(target=ast.Name(id=name), value=None):
                    if "ClassVar" not in ast.unparse(node.annotation):
                        annotated[name] = self.type_of(module, node.annotation)
        for method in sorted(extension.functions(), key=lambda method: method.name != "__init__"):
            given = {each.arg: self.type_of(module, each.annotation) for each in parameters(method)}
            for name, value in _assignments(method):
                if isinstance(value, ast.AnnAssign):
                    annotated.setdefault(name, self.type_of_variable(module, value))
                elif isinstance(value, ast.Name) and value.id in given:
                    inferred.setdefault(name, given[value.id])
                else:
                    inferred.setdefault(name, self._type_of_value(module, value) if value else OBJECT)
        lineage = extension.lineage()
        for name, kind in (inferred | annotated).items():
            member = next((_members(c)[name] for c in lineage if name in _members(c)), None)
            if member is None:
                if not any(name in c.attributes for c in lineage):
                    extension.attributes[name] = storable(kind)
            elif not (isinstance(member, Function) and member.decorator_list):
                raise module.error(
                    extension.node, f"{name} belongs both to the class and to instances; set it in __init__"
                )

    def _type_of_value(self, module: Module, value: ast.expr) -> str:
        if isinstance(value, ast.Call):
            name = self.program.resolve(module, value.func)
            return name if name in self.classes or name in _BUILTINS else OBJECT
        if isinstance(value, ast.Constant) and isinstance(value.value, bytes):
            return "bytes"
        if (
            self.program.resolve(module, value.operand if isinstance(value, ast.UnaryOp) else value)
            == "math.inf"
        ):
            return DOUBLE
        numbers: dict[type, str] = {bool: BINT, float: DOUBLE}
        return _DISPLAYS.get(type(value)) or numbers.get(type(self.constant(module, value)), OBJECT)


def _members(extension: Extension) -> dict[str, ast.stmt]:
    """What the class itself holds: methods, properties and class variables."""
    held = (n for n in extension.node.body if not (isinstance(n, ast.AnnAssign) and n.value is None))
    return {name: node for node in held for name in bound_by(node)}


def _assignments(node: ast.AST) -> Iterator[tuple[str, ast.AnnAssign | ast.expr | None]]:
    """Each attribute of `self` that is set, in order, with its annotated statement or its value if known."""
    match node:
        case ast.ClassDef():
            return
        case ast.AnnAssign(target=ast.Attribute(value=ast.Name(id="self"), attr=name)):
            yield name, node
        case ast.Assign(targets=targets, value=value):
            for target in targets:
                yield from _paired(target, value)
        case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
            yield name, None
    for child in ast.iter_child_nodes(node):
        yield from _assignments(child)


def _paired(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    match target, value:
        case ast.Attribute(value=ast.Name(id="self"), attr=name), _:
            yield name, value
        case ast.Tuple(elts=targets), ast.Tuple(elts=values) if len(targets) == len(values):
            for pair in zip(targets, values, strict=True):
                yield from _paired(*pair)
