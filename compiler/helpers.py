"""Cython that is added at the end of a module, in place of calls to the standard library."""

import re
import struct
from pathlib import Path

MATH = {f"math.{name}" for name in ("exp", "expm1", "log", "log1p", "log2", "sqrt")}

CLOCKS = {"time.monotonic", "time.time"}
SOCKET_CALLS = {
    f"edged_compiled.sockets.{name}" for name in ("receive", "transmit", "splice_view", "ready_now")
}
SOCKETS = Path(__file__).with_name("sockets.pxi").read_text("utf-8")

# An extension type cannot derive from asyncio.Protocol, and a transport calls all of these.
PROTOCOL = """
cdef class _c_Protocol:
    def connection_made(self, transport): pass
    def connection_lost(self, exc): pass
    def data_received(self, data): pass
    def eof_received(self): pass
    def pause_writing(self): pass
    def resume_writing(self): pass
"""

ARRAYS = {
    "edged_compiled.Doubles": ("d", "double"),
    "edged_compiled.Ints": ("q", "long long"),
    "edged_compiled.Int32s": ("i", "int"),
}
VIEWS = {
    "edged_compiled.RowDoubles": ("d", "double"),
    "edged_compiled.RowSingles": ("f", "float"),
    "edged_compiled.RowInts": ("q", "long long"),
    "edged_compiled.RowInt32s": ("i", "int"),
}


def array_function(code: str, kind: str) -> str:
    return f"""
cimport cpython.array as _c_arrays_{code}
cdef inline {kind}* _c_array_{code}(_c_arrays_{code}.array numbers) except NULL:
    if numbers is None or numbers.ob_descr.typecode != b"{code}" or numbers.data.as_voidptr == NULL:
        raise TypeError("an array of type '{code}' is needed, and not an empty one")
    return <{kind}*>numbers.data.as_voidptr
"""


def view_function(code: str, kind: str) -> str:
    return f"""
cimport cpython.memoryview as _c_memoryview_{code}
cdef inline {kind}* _c_view_{code}(object view) except NULL:
    if not _c_memoryview_{code}.PyMemoryView_Check(view):
        raise TypeError("a memoryview is needed")
    cdef Py_buffer* buffer = _c_memoryview_{code}.PyMemoryView_GET_BUFFER(view)
    if buffer.format[0] != b"{code}":
        raise TypeError("the memoryview must be cast to '{code}'")
    return <{kind}*>buffer.buf
"""


def clock_function(name: str) -> str:
    """It is given the function that it stands for, since a program may have put its own clock there."""
    return f"""
cimport cpython.time as _c_clocks_{name}
cdef inline double _c_{name}(object clock) except? -1.5:
    return _c_clocks_{name}.{name}() if type(clock) is _c_builtin_{name} else <double>clock()
cdef object _c_builtin_{name} = type((0).bit_length)
"""


def math_function(name: str) -> str:
    """Where C's result is not finite, Python's function decides whether to raise."""
    return f"""
cdef inline double _c_{name}(double x) except? -1.5:
    cdef double result = _c_math.{name}(x)
    if _c_math.isfinite(result):
        return result
    return __import__("math").{name}(x)
"""


def is_float_layout(layout: str) -> bool:
    """Whether a format of `struct` has only native floats, doubles and padding."""
    return re.fullmatch(r"(\d*[dfx])+", layout) is not None and len(_fields(layout)) > 1


def pack_function(layout: str) -> str:
    fields, size = _fields(layout), struct.calcsize(layout)
    stores = (f"    (<{kind}*>(p + {at}))[0] = <{kind}>v{at}" for kind, at in fields)
    return "\n".join(
        [
            f"\ncdef inline bytes _c_pack_{layout}({', '.join(f'double v{at}' for _, at in fields)}):",
            f"    cdef bytes packed = _c_bytes.PyBytes_FromStringAndSize(NULL, {size})",
            "    cdef char* p = packed",
            f"    _c_string.memset(p, 0, {size})",
            *stores,
            "    return packed\n",
        ]
    )


def unpack_function(layout: str) -> str:
    """Anything but bytes of the right length is left to `struct`."""
    fields = _fields(layout)
    return f"""
cdef inline ({", ".join(["double"] * len(fields))}) _c_unpack_{layout}(object data) except *:
    if type(data) is not bytes or len(<bytes>data) != {struct.calcsize(layout)}:
        return __import__("struct").unpack("{layout}", data)
    cdef const char* p = <bytes>data
    return {", ".join(f"(<const {kind}*>(p + {at}))[0]" for kind, at in fields)}
"""


def _fields(layout: str) -> list[tuple[str, int]]:
    """Each field's C type and offset."""
    codes = "".join(code * int(count or 1) for count, code in re.findall(r"(\d*)(\w)", layout))
    return [
        ("double" if code == "d" else "float", struct.calcsize(codes[: index + 1]) - struct.calcsize(code))
        for index, code in enumerate(codes)
        if code != "x"
    ]
