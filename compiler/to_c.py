"""Runs Cython on one module, in a process of its own: `to_c.py OUTPUT JOB`, where JOB is JSON.

Python allows an import cycle under `TYPE_CHECKING`, and Cython needs two changes to allow it too. They reach
into Cython, whose version is pinned for that reason.
"""

import functools
import itertools
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from Cython.Compiler import Errors, Main, ModuleNode, Nodes, Options, StringEncoding

_DIRECTIVES = {
    "language_level": 3,
    "nonecheck": True,
    "binding": False,
    "auto_pickle": False,
    "autotestdict": False,
    "emit_code_comments": False,
    "show_performance_hints": False,
    "warn.unreachable": False,
}
_LATE_TYPE = """
static CYTHON_UNUSED PyTypeObject *edged_load_type(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *type = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    if (type && !PyType_Check(type)) Py_CLEAR(type);
    return (PyTypeObject *)type; /* Cython's type tests raise an error on NULL. */
}
#define EDGED_LATE_TYPE(slot, module, name) (likely(slot) ? slot : (slot = edged_load_type(module, name)))
"""
_SHORTCUTS = {
    "PySequence_GetSlice": "edged_slice",
    "__Pyx_PyBytes_Join": "edged_join",
    "PyObject_IsInstance": "edged_isinstance",
    "PyNumber_Remainder": "edged_format",
}
_NAME = r"__pyx_mstate_global->__pyx_n_u_\w+"
_WITH_A_SLOT = {
    rf"__Pyx_PyObject_GetAttrStr\((?=[^;,\n]+, {_NAME}\))": "edged_read",
    rf"__Pyx_PyObject_FastCallMethod\((?=\(PyObject\*\){_NAME},)": "edged_call",
}
_BEFORE_FUNCTIONS = "/* #### Code section: module_code ### */"


def declare_classes_first(classes: dict[str, list[str]]) -> None:
    """Cython reads a .pxd where it is first named, which in a cycle can put a class before its base.

    So this declares the names of all classes, and then reads the .pxd files in the order given.
    """
    context: Any = Main.Context
    cython: Any = StringEncoding
    find_module = context.find_module

    def first_find(self: Any, *arguments: Any, **options: Any) -> Any:
        context.find_module = find_module
        scopes, position = {}, options["pos"]
        for module, names in classes.items():
            *packages, last = module.split(".")
            parent = self
            for package in packages:
                parent = parent.find_submodule(package, as_package=True)
            scope = scopes[module] = parent.find_submodule(last)
            scope.pxd_file_loaded, scope.directives = True, {}
            for name in names:
                scope.declare_c_class(cython.EncodedString(name), position, module_name="")
        for module, scope in scopes.items():
            scope.pxd_file_loaded = False
            self.find_module(module, pos=position)
        return self.find_module(*arguments, **options)

    context.find_module = first_find


def load_types_late(modules: set[str]) -> dict[str, str]:
    """Cython would import these modules before this one's first line, though Python does not.

    Their types are looked up at first use instead. The result fills with each one's C name and Python name.
    """
    late: dict[str, str] = {}
    node: Any = ModuleNode.ModuleNode
    load_now = node.generate_type_import_code_for_module

    def load(self: Any, other: Any, env: Any, code: Any) -> None:
        if (name := other.qualified_name) in modules:
            late.update({e.type.typeptr_cname: f'"{name}", "{e.name}"' for e in other.c_class_entries})
        else:
            load_now(self, other, env, code)

    node.generate_type_import_code_for_module = load
    return late


def _call_with_slot(function: str, places: Iterator[int], _: re.Match[str]) -> str:
    return f"{function}(&edged_slots[{next(places)}], "


def main(output: str, module: str, classes: dict[str, list[str]], imported: list[str]) -> int:
    # Each parameter has been given its C type. Its annotation stays only for Python to read.
    parameter: Any = Nodes.CArgDeclNode
    parameter.inject_type_from_annotations = lambda self, env: None
    declare_classes_first(classes)
    late = load_types_late(classes.keys() - imported)
    source = module.replace(".", "/") + ".pyx"
    cython: Any = Main
    options = cython.CompilationOptions(
        Options.default_options, compiler_directives=_DIRECTIVES, include_path=["."], output_file=output
    )
    try:
        if cython.compile_single(source, options, module).num_errors:
            return 1
    except Errors.CompileError:
        return 1
    head, marker, body = Path(output).read_text("utf-8").partition(_BEFORE_FUNCTIONS)
    assert marker, "this version of Cython lays out its C differently"
    body = re.sub(
        r"__pyx_mstate_global->(__pyx_ptype_\w+)",
        lambda found: f"EDGED_LATE_TYPE({found[0]}, {late[found[1]]})" if found[1] in late else found[0],
        body,
    )
    places = itertools.count()
    for pattern, function in _WITH_A_SLOT.items():
        body = re.sub(pattern, functools.partial(_call_with_slot, function, places), body)
    body = re.sub(rf"(?<= = )({'|'.join(_SHORTCUTS)})(?=\()", lambda found: _SHORTCUTS[found[0]], body)
    shortcuts = Path(__file__).with_name("shortcuts.h").read_text("utf-8")
    shortcuts += f"static edged_slot edged_slots[{next(places) + 1}];\n"
    # Tracebacks name the real source.
    head = head.replace(f'"{source}"', f'"{source.removesuffix("x")}"')
    # Every way out by an exception calls this, so the C compiler moves them all away from the usual ways.
    head = head.replace(
        "static void __Pyx_AddTraceback(", "static __attribute__((cold)) void __Pyx_AddTraceback("
    )
    Path(output).write_text(head + _LATE_TYPE + shortcuts + body, "utf-8")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], **json.loads(sys.argv[2])))
