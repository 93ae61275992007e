"""The build, on a copy of the sample package."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from compiler.declarations import Declarations
from compiler.program import Program
from compiler.translation import translate

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
MODULES = ["sample.canvas", "sample.shapes"]
REPORT = "import edged_compiled as e, sample.shapes as s; print(e.WHY_UNCOMPILED, s.WIDTH)"


def python(project, *arguments, **variables):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("EDGED_", "PYTEST_"))}
    environment = {**inherited, "PYTHONPATH": str(project), "CFLAGS": "-O0", **variables}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run([sys.executable, *arguments], cwd=project, env=environment, **output)


def build(project, **variables):
    """The modules that Cython had to translate."""
    done = python(project, "-m", "compiler", **variables)
    assert done.returncode == 0, done.stdout
    return sorted(re.findall(r"^(\S+)\.c: ", done.stdout, re.MULTILINE))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    project = tmp_path_factory.mktemp("built")
    for package in (ROOT / "compiler", ROOT / "edged_compiled", HERE / "sample"):
        shutil.copytree(package, project / package.name, ignore=shutil.ignore_patterns("extensions"))
    shutil.copy(HERE / "behaviour.py", project)
    (project / "pyproject.toml").write_text(f"[tool.compiler]\nmodules = {MODULES}\n")
    assert build(project) == MODULES
    return project


@pytest.fixture
def project(built, tmp_path):
    return Path(shutil.copytree(built, tmp_path / "project"))


def test_lines_keep_their_numbers_and_calls_go_through_c():
    program = Program(HERE, MODULES)
    canvas, shapes = (translate(Declarations(program), program.listed[name]) for name in MODULES)
    for name, translation in zip(MODULES, (canvas, shapes), strict=True):
        pairs = zip(
            program.listed[name].source.decode().splitlines(), translation.pyx.splitlines(), strict=False
        )
        assert all("return" in new for old, new in pairs if old.lstrip().startswith("return"))
    assert "cpdef double area(self, double scale=*, double extra=*)" in shapes.pxd
    assert "parts" not in shapes.pxd
    assert "cdef public _c_sample_shapes_Shape first" in canvas.pxd
    assert canvas.pyx.count("_c_sample_shapes_count_byte(") == 2
    assert (canvas.imported - {"sample.canvas"}, shapes.imported - {"sample.shapes"}) == (
        {"sample.shapes"},
        set(),
    )


@pytest.mark.slow
@pytest.mark.parametrize("uncompiled", ["0", "1"])
def test_both_builds_behave_alike(built, uncompiled):
    done = python(built, "-m", "pytest", "-q", "behaviour.py", EDGED_UNCOMPILED=uncompiled)
    assert done.returncode == 0, done.stdout
    assert ("skipped" in done.stdout) == (uncompiled == "1")


@pytest.mark.slow
def test_a_module_imported_for_typing_only_is_not_loaded(built):
    check = "import edged_compiled, sys, sample\n"
    check += "print(sample.shapes.__file__[-3:], 'sample.canvas' in sys.modules)"
    assert python(built, "-c", check).stdout == ".so False\n"


@pytest.mark.slow
def test_an_edit_shows_at_once_and_rebuilds_only_what_it_touches(project):
    assert build(project) == []
    edit(project / "sample/shapes.py", "from C", "from here")
    assert python(project, "-c", REPORT).stdout == "sample.shapes has changed since the build 4\n"
    assert build(project) == ["sample.shapes"]
    edit(project / "sample/shapes.py", "WIDTH: Final = 4", "WIDTH: Final = 5")
    assert build(project) == MODULES
    assert python(project, "-c", REPORT).stdout == "None 5\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("self.size = missing", r"canvas\.pyx:\d+:\d+: .*missing"),
        ("self.grow = 1", r"canvas\.py:\d+: grow"),
        ("def again(): return again", r"canvas\.py:\d+: again would never be freed"),
        ("def later(): return by\n        yield later", r"canvas\.py:\d+: later would never be freed"),
    ],
)
def test_a_fault_in_the_source_fails_the_build(project, new, message):
    edit(project / "sample/canvas.py", "self.size += by", new)
    done = python(project, "-m", "compiler")
    assert done.returncode == 1
    assert re.search(message, done.stdout), done.stdout


@pytest.mark.slow
def test_the_sanitizer_sees_a_read_past_the_end(project):
    def read(call):
        program = f"import edged_compiled, sample.shapes as s; s.{call}(bytes(100))"
        return python(
            project, "-m", "compiler", "--sanitize", "sample.shapes", "--", sys.executable, "-c", program
        )

    good, bad = read("count_byte"), read("past_the_end")
    assert good.returncode == 0, good.stdout
    assert bad.returncode != 0
    assert "heap-buffer-overflow" in bad.stdout
