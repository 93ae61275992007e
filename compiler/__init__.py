"""Compiles the modules that pyproject.toml lists from plain typed Python, by way of Cython.

    program -> declarations -> translation -> to_c -> build

`program` resolves names, `declarations` chooses C types, `translation` writes each module's .pyx and .pxd,
`to_c` runs Cython, and `build` runs the C compiler and keeps the results.
"""


class BuildError(Exception):
    """A fault in the source or the build. It never leads to an uncompiled install."""
