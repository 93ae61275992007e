"""A package that uses each rule of the build. The tests compile a copy of it."""

import edged_compiled  # noqa: F401
from sample.shapes import Shape as Shape
