"""The wheel holds all that `edged serve` needs, away from the checkout."""

import json
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("variables", "build"),
    [
        ({}, "compiled"),
        ({"CC": "no-such-compiler"}, "uncompiled: there was no working C compiler when it was installed"),
    ],
)
def test_the_wheel_serves_outside_the_checkout(tmp_path, start, monkeypatch, variables, build):
    monkeypatch.delenv("EDGED_UNCOMPILED", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    sources = {
        p.relative_to(ROOT) for top in ("edged", "policies") for p in (ROOT / top).rglob("*") if p.is_file()
    }
    packed = set(map(Path, zipfile.ZipFile(wheel).namelist()))
    assert {path for path in sources if "__pycache__" not in path.parts} <= packed

    # A new environment that borrows this one's libraries, but not its link to the checkout.
    home = tmp_path / "environment"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    install = ["--python", home / "bin/python", "install", "--quiet", "--no-deps", "--no-index", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    (libraries,) = home.glob("lib/*/site-packages")
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = [home / "bin/python", "-c", "import edged; print(edged.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, text=True).startswith(str(libraries))

    node = start("--sample-origin", "--workers", "2", origin=None, command=[home / "bin/edged"])
    assert [node.get("/").hit for _ in range(2)] == [False, True]
    assert node.admin("/").status == 200

    status = json.loads(node.admin("/api/status").body)
    assert (status["build"], status["compiled"]) == (build, not variables)
    assert subprocess.check_output([home / "bin/edged", "--version"], text=True).endswith(f" ({build})\n")
    assert ("running uncompiled" in node.log) == bool(variables)
    assert wheel.endswith("-any.whl") == bool(variables)
    loaded = Path(f"/proc/{status['processes']['owner']}/maps").read_text()
    assert (f"{libraries}/edged_compiled/extensions/policies.cache." in loaded) == (not variables)
