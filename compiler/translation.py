"""Writes one module as Cython: a .pyx with the source's line numbers, and the .pxd that others read.

Python's imports stay as they are. What is also reached through C gets a second name, which starts `_c_`.
"""

import ast
import math
from dataclasses import dataclass

from compiler import helpers
from compiler.declarations import (
    BINT,
    DOUBLE,
    FLAG,
    INT,
    OBJECT,
    POINTER,
    UNSIGNED,
    Declarations,
    Extension,
    Signature,
    parameters,
)
from compiler.program import Function, Module, bound_by
from compiler.splice import Splicer

_LIBRARIES = [
    "cimport cython",
    "cimport libc.math as _c_math, libc.string as _c_string",
    "cimport cpython.bytes as _c_bytes",
]
_IN_ANNOTATIONS = {
    DOUBLE: "cython.double",
    BINT: "cython.bint",
    INT: "cython.Py_ssize_t",
    POINTER: "cython.p_const_uchar",
    UNSIGNED: "cython.ulonglong",
}


@dataclass(frozen=True)
class Translation:
    pyx: str
    pxd: str
    classes: list[str]
    inherits_from: frozenset[str]
    pxd_needs: frozenset[str]
    """The modules whose .pxd this one's .pxd reads."""
    pyx_needs: frozenset[str]
    imported: frozenset[str]
    """The modules that may be loaded before this one's first line, since Python imports them too."""


def translate(declarations: Declarations, module: Module) -> Translation:
    return _Translator(declarations, module).run()


def _owner(dotted: str) -> str:
    return dotted.rpartition(".")[0]


def _alias(dotted: str) -> str:
    return "_c_" + dotted.replace(".", "_")


def _cimports(names: set[str]) -> list[str]:
    return [f"from {_owner(n)} cimport {n.rpartition('.')[2]} as {_alias(n)}" for n in sorted(names)]


def _failure_value(signature: Signature | None) -> str:
    """Without one, every call would have to ask whether an exception is set."""
    return " except? -1" if signature and signature.returns in (BINT, DOUBLE, INT) else ""


def _would_hold_itself(inner: Function, outer: ast.AST) -> bool:
    """A nested function holds its closure, which has its own name if that is used, or all a generator's."""
    if not isinstance(outer, Function):
        return False
    return (
        isinstance(outer, ast.AsyncFunctionDef)
        or any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(outer))
        or any(isinstance(each, ast.Name) and each.id == inner.name for each in ast.walk(inner))
    )


class _Translator(ast.NodeVisitor):
    def __init__(self, declarations: Declarations, module: Module) -> None:
        self._declared = declarations
        self._module = module
        self._text = Splicer(module.source)
        self._classes = {c.node: c for c in declarations.classes.values() if c.module is module}
        self._scopes: list[ast.AST] = []
        self._hidden = module.rebound | module.for_typing_only
        """Names that may mean something other than their top-level definition here."""
        self._cimported: set[str] = set()
        self._imported: set[str] = set()
        self._helpers: set[str] = set()

    def run(self) -> Translation:
        pxd = self._pxd()
        in_pxd = set(self._cimported)
        self.visit(self._module.tree)
        prelude = [*_LIBRARIES, *_cimports(self._cimported - in_pxd)]
        self._begin_with("; ".join(prelude))
        if any(c.is_protocol for c in self._classes.values()):
            self._helpers.add(helpers.PROTOCOL)
            pxd.insert(0, "cdef class _c_Protocol:\n    pass")
        if any(FLAG in c.attributes.values() for c in self._classes.values()):
            pxd.insert(0, f'cdef extern from *:\n    ctypedef bint {FLAG} "unsigned char"')
        return Translation(
            self._text.result() + "".join(sorted(self._helpers)),
            "\n".join(["cimport cython", *_cimports(in_pxd), *pxd, ""]),
            [node.name for node in self._classes],
            frozenset(c.base.module.name for c in self._classes.values() if c.base) - {self._module.name},
            frozenset(map(_owner, in_pxd)),
            frozenset(map(_owner, self._cimported)),
            frozenset(self._imported),
        )

    def _begin_with(self, prelude: str) -> None:
        tree = self._module.tree
        futures = [s for s in tree.body if isinstance(s, ast.ImportFrom) and s.module == "__future__"]
        if futures:
            self._text.insert(self._text.end(futures[-1]), f"; {prelude}")
        elif ast.get_docstring(tree) is not None:
            self._text.insert(self._text.start(tree.body[0]), f"{prelude}; __doc__ = ")
        else:
            raise self._module.error(ast.Pass(lineno=1), "a compiled module starts with a docstring")

    # Names.

    def _spell(self, name: str) -> str:
        """How this module writes a C type or function."""
        if _owner(name) in ("", self._module.name):
            return name.rpartition(".")[2]
        self._cimported.add(name)
        return _alias(name)

    def _spell_loaded(self, name: str) -> str:
        self._imported.add(_owner(name))
        return self._spell(name)

    def _is_global(self, node: ast.expr) -> bool:
        while isinstance(node, ast.Attribute):
            node = node.value
        return isinstance(node, ast.Name) and node.id not in self._hidden

    def _resolve(self, node: ast.expr) -> str:
        return self._declared.program.resolve(self._module, node) if self._is_global(node) else ""

    def _base(self, extension: Extension) -> str:
        if extension.base:
            return self._spell_loaded(extension.base.name)
        return "_c_Protocol" if extension.is_protocol else "object"

    # The .pxd.

    def _pxd(self) -> list[str]:
        lines = []
        for node, extension in self._classes.items():
            if self._declared.is_final(extension):
                lines.append("@cython.final")
            elif node.decorator_list:
                lines.append("@cython.no_gc")  # Else a subclass in another module would be tracked.
            lines.append(f"cdef class {node.name}({self._base(extension)}):")
            inherited = extension.base is not None and extension.base.allows_weak_references()
            own = extension.allows_weak_references() and not inherited
            lines.append("    cdef object __weakref__" if own else "    pass")
            if own and extension.base:
                # Else Cython may reuse the base's destructor, which clears no weak reference.
                lines.append("    cdef object _c_unused")
            lines += [f"    cdef public {self._spell(t)} {name}" for name, t in extension.attributes.items()]
            lines += [f"    {self._prototype(name, s, 'self')}" for name, s in extension.methods.items()]
        for name, signature in self._declared.functions.items():
            if _owner(name) == self._module.name:
                lines.append(self._prototype(self._spell(name), signature))
        return lines

    def _prototype(self, name: str, signature: Signature, *first: str) -> str:
        required = len(signature.names) - signature.optional
        rest = [
            f"{self._spell(kind)} {signature.names[index]}{'' if index < required else '=*'}"
            for index, kind in enumerate(signature.types)
        ]
        failure = _failure_value(signature)
        return f"cpdef {self._spell(signature.returns)} {name}({', '.join([*first, *rest])}){failure}"

    # The .pyx.

    def _enter(self, scope: ast.AST, body: list[ast.stmt] | list[ast.expr], *also: ast.AST) -> None:
        outer = self._hidden
        self._hidden = outer | {name for node in (*body, *also) for name in bound_by(node)}
        self._scopes.append(scope)
        for node in body:
            self.visit(node)
        self._scopes.pop()
        self._hidden = outer

    def _extension_at(self, depth: int) -> Extension | None:
        """The extension class that the visit is in, if it is exactly so many scopes deep."""
        outermost = self._scopes[0] if len(self._scopes) == depth else None
        return self._classes.get(outermost) if isinstance(outermost, ast.ClassDef) else None

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        if extension := self._classes.get(node):
            for decorator in node.decorator_list:
                self._text.replace(decorator, "cython.no_gc")
            if self._declared.is_final(extension):
                self._text.put_above(node.decorator_list[0] if node.decorator_list else node, "@cython.final")
            start = self._text.start(node)
            header = f"cdef class {node.name}({self._base(extension)}):"
            self._text.put(start, self._text.after(b":", start), header)
        self._enter(node, node.body)

    def visit_FunctionDef(self, node: Function) -> None:
        if self._scopes and _would_hold_itself(node, self._scopes[-1]):
            raise self._module.error(
                node, f"{node.name} would never be freed; define it outside the function"
            )
        text, extension = self._text, self._extension_at(1)
        signature = extension.methods.get(node.name) if extension else None
        if not self._scopes and self._module.definitions.get(node.name) is node:
            signature = self._declared.functions.get(f"{self._module.name}.{node.name}")
        if signature:
            start = text.start(node)
            text.put(start, start + len("def"), f"cpdef {self._spell(signature.returns)}")
        # Cython would hold a result to its annotation's exact type, and refuse a subclass of `str`.
        if node.returns and (signature or ast.unparse(node.returns) != "None"):
            colon = text.after(b":", text.end(node.returns))
            text.put(text.before(b"->", text.start(node.returns)), colon, f"{_failure_value(signature)}:")
        for each in parameters(node):
            if each.annotation and each.arg not in ("self", "cls"):
                kind = self._declared.type_of(self._module, each.annotation)
                text.insert(text.start(each), f"{self._spell(kind)} ")
        self._enter(node, node.body, node.args)

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> None:
        self.visit_FunctionDef(node)

    def visit_Lambda(self, node: ast.Lambda) -> None:
        self._enter(node, [node.body], node.args)

    def visit_Assign(self, node: ast.Assign) -> None:
        if self._extension_at(1) and "__slots__" in bound_by(node):
            self._text.replace(node, "pass")
        else:
            self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        text, kind = self._text, self._declared.type_of_variable(self._module, node)
        local = self._scopes and isinstance(self._scopes[-1], Function)
        named = self._resolve(node.annotation)
        if local and node.value and (element := helpers.ARRAYS.get(named) or helpers.VIEWS.get(named)):
            array = named in helpers.ARRAYS
            self._helpers.add((helpers.array_function if array else helpers.view_function)(*element))
            text.replace(node.annotation, f"cython.p_{element[1].replace(' ', '')}")
            text.insert(text.start(node.value), f"_c_{'array' if array else 'view'}_{element[0]}(")
            text.insert(text.end(node.value), ")")
        elif local:
            kind = kind if isinstance(node.target, ast.Name) else OBJECT
            text.replace(node.annotation, _IN_ANNOTATIONS.get(kind) or self._spell(kind))
        elif self._scopes and not self._extension_at(1):
            return
        elif node.value is None:
            text.replace(node, "pass")
        elif self._scopes or kind == OBJECT or not self._declare_global(node, kind):
            text.put(text.end(node.target), text.after(b"=", text.end(node.annotation)), " =")
        if node.value:
            self.visit(node.value)

    def _declare_global(self, node: ast.AnnAssign, kind: str) -> bool:
        """Makes a C variable, and a copy to import. A public one that changes has to stay in Python."""
        text, name = self._text, ast.unparse(node.target)
        changes = name in self._module.rebound
        if node not in self._module.tree.body or (changes and not name.startswith("_")):
            return False
        declaration = f" = cython.declare({_IN_ANNOTATIONS.get(kind) or self._spell(kind)},"
        text.put(text.end(node.target), text.after(b"=", text.end(node.annotation)), declaration)
        text.insert(text.end(node), ")" if changes or kind == POINTER else f"); globals()[{name!r}] = {name}")
        return True

    def visit_Call(self, node: ast.Call) -> None:
        name, arguments = self._resolve(node.func), list(node.args)
        plain = not any(isinstance(each, ast.Starred) for each in arguments)
        if name in helpers.MATH and plain and len(arguments) == 1:
            self._helpers.add(helpers.math_function(name.removeprefix("math.")))
            self._text.replace(node.func, name.replace("math.", "_c_"))
        elif name in helpers.CLOCKS and not arguments:
            self._helpers.add(helpers.clock_function(name.removeprefix("time.")))
            self._text.replace(node, f"_c_{name.removeprefix('time.')}({ast.unparse(node.func)})")
        elif name in helpers.SOCKET_CALLS and plain:
            self._helpers.add(helpers.SOCKETS)
            self._text.replace(node.func, "_c_" + name.rpartition(".")[2])
        elif name in self._declared.classes or (
            plain and self._fits(node, self._declared.functions.get(name))
        ):
            self._text.replace(node.func, self._spell_loaded(name))
        elif name == "isinstance" and (tested := self._resolve(arguments[-1])) in self._declared.classes:
            self._text.replace(arguments.pop(), self._spell_loaded(tested))
        elif not (plain and (self._call_base(node) or self._call_struct(node))):
            if isinstance(node.func, ast.Attribute) and self._skips_an_argument(node, node.func.attr):
                self._text.insert(self._text.start(node.func.value), "(<object>(")
                self._text.insert(self._text.end(node.func.value), "))")
            self.visit(node.func)
        for each in (*arguments, *node.keywords):
            self.visit(each)

    @staticmethod
    def _fits(call: ast.Call, signature: Signature | None) -> bool:
        """C can leave out only the last arguments."""
        if signature is None:
            return False
        following = signature.names[len(call.args) :][: len(call.keywords)]
        return {keyword.arg for keyword in call.keywords} == set(following)

    def _skips_an_argument(self, call: ast.Call, method: str) -> bool:
        """Whether this may be a call that C cannot make, and so has to go through Python."""
        signatures = (c.methods[method] for c in self._declared.classes.values() if method in c.methods)
        given = {keyword.arg for keyword in call.keywords}
        return any(given <= set(each.names) and not self._fits(call, each) for each in signatures)

    def _call_struct(self, node: ast.Call) -> bool:
        """Packs and unpacks floats with no Python object for each."""
        match node.func:
            case ast.Attribute(value=owner, attr="pack" | "unpack" as verb) if self._is_global(owner):
                layout = self._declared.layout(self._module, owner)
                if helpers.is_float_layout(layout):
                    write = helpers.pack_function if verb == "pack" else helpers.unpack_function
                    self._helpers.add(write(layout))
                    self._text.replace(node.func, f"_c_{verb}_{layout}")
                    return True
        return False

    def _call_base(self, node: ast.Call) -> bool:
        """Turns `super().method(` into a direct call."""
        extension = self._extension_at(2)
        match node.func:
            case ast.Attribute(value=ast.Call(func=ast.Name(id="super"), args=[]) as proxy, attr=method) if (
                extension
            ):
                owner = next((c for c in extension.lineage()[1:] if method in c.methods), None)
                if owner and self._fits(node, owner.methods[method]):
                    self._text.replace(proxy, self._spell_loaded(owner.name))
                    self._text.insert(self._text.after(rb"\(", self._text.end(node.func)), "self, ")
                    return True
                # Cython finds the arguments of a bare `super()` only in some places.
                if isinstance(caller := self._scopes[1], Function) and "self" in bound_by(caller.args):
                    self._text.replace(proxy, f"super({extension.node.name}, self)")
                    return True
        return False

    def visit_Name(self, node: ast.Name | ast.Attribute) -> None:
        if self._scopes and isinstance(node.ctx, ast.Load) and self._is_global(node):
            value = self._declared.constant(self._module, node)
            if value is not None and math.isfinite(value):
                return self._text.replace(node, f"({value!r})")
            if self._resolve(node) == "math.inf":
                return self._text.replace(node, "(<double>_c_math.INFINITY)")
        self.generic_visit(node)
        return None

    def visit_Attribute(self, node: ast.Attribute) -> None:
        self.visit_Name(node)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> None:
        """Left alone: before Python 3.12, positions inside an f-string are not reliable."""

    def visit_MatchValue(self, node: ast.MatchValue) -> None:
        """Left alone: a pattern is not an expression."""
