/* Quicker forms of calls that Cython's C makes often. Each falls back to the call that it replaces.
   to_c.py puts this before a module's functions, and redirects the calls. */

#include <structmember.h>

/* Each place that reads an attribute remembers where the last class kept it, as the interpreter does.
   An Enum's member never changes, so there it remembers the member itself. */
typedef struct { unsigned int version; int offset; PyObject *enumeration, *member; } edged_slot;

static CYTHON_UNUSED void edged_note_member(edged_slot *slot, PyObject *owner, PyObject *name) {
    PyObject *members = PyDict_GetItemString(((PyTypeObject *)owner)->tp_dict, "_member_map_");
    PyObject *member = members && PyDict_Check(members) ? PyDict_GetItem(members, name) : NULL;
    if (member) {
        Py_XSETREF(slot->enumeration, Py_NewRef(owner));
        Py_XSETREF(slot->member, Py_NewRef(member));
    }
}

static CYTHON_UNUSED __attribute__((noinline))
PyObject *edged_read(edged_slot *slot, PyObject *owner, PyObject *name) {
    if (owner == slot->enumeration) return Py_NewRef(slot->member);
    PyTypeObject *type = Py_TYPE(owner);
    if (unlikely(slot->version != type->tp_version_tag || !slot->version)) {
        PyObject *found = type->tp_getattro == PyObject_GenericGetAttr ? _PyType_Lookup(type, name) : NULL;
        slot->version = type->tp_version_tag;
        slot->offset = 0;
        if (found && Py_IS_TYPE(found, &PyMemberDescr_Type) && PyType_IsSubtype(type, PyDescr_TYPE(found))) {
            PyMemberDef *member = ((PyMemberDescrObject *)found)->d_member;
            if (member->type == T_OBJECT_EX && !(member->flags & ~READONLY)) slot->offset = member->offset;
        }
        if (PyType_Check(owner) && PyType_HasFeature((PyTypeObject *)owner, Py_TPFLAGS_HEAPTYPE))
            edged_note_member(slot, owner, name);
    }
    PyObject *value = slot->offset ? *(PyObject **)((char *)owner + slot->offset) : NULL;
    return value ? Py_NewRef(value) : __Pyx_PyObject_GetAttrStr(owner, name);
}

/* And each place that calls a method remembers it, unless an instance could have its own. */
static CYTHON_UNUSED __attribute__((noinline))
PyObject *edged_call(edged_slot *slot, PyObject *name, PyObject *const *arguments, size_t count) {
    PyTypeObject *type = Py_TYPE(arguments[0]);
    if (unlikely(slot->version != type->tp_version_tag || !slot->version)) {
        int plain = type->tp_getattro == PyObject_GenericGetAttr && !type->tp_dictoffset
            && !PyType_HasFeature(type, Py_TPFLAGS_MANAGED_DICT);
        PyObject *found = plain ? _PyType_Lookup(type, name) : NULL;
        slot->version = type->tp_version_tag;
        /* Borrowed: the class keeps it for as long as it has this version. */
        slot->member = found && PyType_HasFeature(Py_TYPE(found), Py_TPFLAGS_METHOD_DESCRIPTOR) ? found : NULL;
    }
    if (!slot->member) return PyObject_VectorcallMethod(name, arguments, count, NULL);
    PyObject *method = Py_NewRef(slot->member);
    PyObject *result = PyObject_Vectorcall(method, arguments, PyVectorcall_NARGS(count), NULL);
    Py_DECREF(method);
    return result;
}

/* data[start:stop], without making a slice and two integers. */
static CYTHON_UNUSED PyObject *edged_slice(PyObject *data, Py_ssize_t start, Py_ssize_t stop) {
    int fixed = PyBytes_CheckExact(data);
    if (!(fixed || PyByteArray_CheckExact(data)) || start < 0 || stop < 0) return PySequence_GetSlice(data, start, stop);
    Py_ssize_t size = Py_SIZE(data);
    if (stop > size) stop = size;
    if (start > stop) start = stop;
    if (!fixed) return PyByteArray_FromStringAndSize(PyByteArray_AS_STRING(data) + start, stop - start);
    if (stop - start == size) return Py_NewRef(data);
    return PyBytes_FromStringAndSize(PyBytes_AS_STRING(data) + start, stop - start);
}

/* b"".join(pieces), without taking a buffer from each. NULL with no error set means: not this way. */
static CYTHON_UNUSED PyObject *edged_concatenate(PyObject *separator, PyObject *pieces) {
    if (!PyBytes_CheckExact(separator) || PyBytes_GET_SIZE(separator) || !PyList_CheckExact(pieces)) return NULL;
    Py_ssize_t count = PyList_GET_SIZE(pieces), size = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        if (!PyBytes_CheckExact(PyList_GET_ITEM(pieces, i))) return NULL;
        size += PyBytes_GET_SIZE(PyList_GET_ITEM(pieces, i));
    }
    if (count == 1) return Py_NewRef(PyList_GET_ITEM(pieces, 0));
    PyObject *joined = PyBytes_FromStringAndSize(NULL, size);
    char *next = joined ? PyBytes_AS_STRING(joined) : NULL;
    for (Py_ssize_t i = 0; next && i < count; i++) {
        PyObject *piece = PyList_GET_ITEM(pieces, i);
        next = (char *)memcpy(next, PyBytes_AS_STRING(piece), PyBytes_GET_SIZE(piece)) + PyBytes_GET_SIZE(piece);
    }
    return joined;
}
#define edged_join(separator, pieces) \
    (edged_concatenate(separator, pieces) ?: (PyErr_Occurred() ? NULL : __Pyx_PyBytes_Join(separator, pieces)))

/* isinstance with a msgspec Struct, whose metaclass has no check of its own. */
static CYTHON_UNUSED int edged_isinstance(PyObject *value, PyObject *kind) {
    static PyObject *check;
    if ((PyObject *)Py_TYPE(value) == kind) return 1;
    if (!check && !(check = PyUnicode_InternFromString("__instancecheck__"))) return -1;
    if (PyType_Check(kind) && _PyType_Lookup(Py_TYPE(kind), check) == _PyType_Lookup(&PyType_Type, check))
        return PyType_IsSubtype(Py_TYPE(value), (PyTypeObject *)kind);
    return PyObject_IsInstance(value, kind);
}

/* b"..." % values, for a short result of %b, and of %d and %016x with numbers that are not negative. */
static CYTHON_UNUSED PyObject *edged_format(PyObject *pattern, PyObject *values) {
    if (!PyBytes_CheckExact(pattern)) return PyNumber_Remainder(pattern, values);
    int several = PyTuple_CheckExact(values), overflow;
    Py_ssize_t taken = 0, count = several ? PyTuple_GET_SIZE(values) : 1;
    char text[512], digits[20], *next = text, *last = text + sizeof text - sizeof digits;
    const char *at = PyBytes_AS_STRING(pattern), *end = at + PyBytes_GET_SIZE(pattern);
    for (; at < end && next < last; at++) {
        if (*at != '%') { *next++ = *at; continue; }
        if (taken == count) break;
        PyObject *value = several ? PyTuple_GET_ITEM(values, taken) : values;
        if (at[1] == 'b' && PyBytes_CheckExact(value) && PyBytes_GET_SIZE(value) < last - next) {
            next = (char *)memcpy(next, PyBytes_AS_STRING(value), PyBytes_GET_SIZE(value)) + PyBytes_GET_SIZE(value);
        } else if (at[1] == 'd' && PyLong_CheckExact(value)) {
            long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
            int length = 0;
            if (number < 0) break;
            do digits[length++] = '0' + number % 10; while (number /= 10);
            while (length) *next++ = digits[--length];
        } else if (!strncmp(at, "%016x", 5) && PyLong_CheckExact(value)) {
            long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
            if (number < 0) break;
            for (int shift = 60; shift >= 0; shift -= 4) *next++ = "0123456789abcdef"[number >> shift & 15];
            at += 3;
        } else break;
        at++, taken++;
    }
    if (at != end || taken != count) return PyNumber_Remainder(pattern, values);
    return PyBytes_FromStringAndSize(text, next - text);
}
