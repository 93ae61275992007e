"""The packages preset: apt and pip, on two machines' worth of empty caches, through edged from nginx."""

import hashlib
import os
import re
import subprocess
import sys
import zipfile
from collections import Counter

import pytest

from tests.origins import programs
from tests.support import needs

pytestmark = needs("nginx")


@pytest.fixture
def mirror(tmp_path, start):
    """Its directory, edged's URL, and a function that counts the origin's downloads of each file."""
    (public := tmp_path / "public").mkdir()
    with programs.nginx(tmp_path, f"root {public}; expires 1h; access_log {tmp_path}/access.log;") as nginx:
        edge = start("--preset", "packages", origin=nginx.url)
        log = tmp_path / "access.log"
        yield public, edge.url, lambda: Counter(re.findall(r"GET \S*/(\S+\.(?:deb|whl)) ", log.read_text()))


def write(file, content, release):
    """Each release is a day newer than the last."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(content)
    os.utime(file, (1_700_000_000 + 86400 * release,) * 2)


@needs("apt-get", "dpkg-deb")
def test_apt_sees_a_new_release_and_old_files_hit(mirror, tmp_path):
    public, url, downloads = mirror
    stanzas = []

    def publish(version):
        control = f"Package: sample\nVersion: {version}\nArchitecture: all\nMaintainer: T\nDescription: x\n"
        write(tmp_path / "tree/DEBIAN/control", control, version)
        (public / "pool").mkdir(exist_ok=True)
        deb = public / f"pool/sample_{version}_all.deb"
        subprocess.run(["dpkg-deb", "-b", tmp_path / "tree", deb], check=True, capture_output=True)
        size, digest = deb.stat().st_size, hashlib.sha256(deb.read_bytes()).hexdigest()
        stanzas.append(f"{control}Filename: pool/{deb.name}\nSize: {size}\nSHA256: {digest}\n")
        write(public / "dists/test/main/binary-all/Packages", index := "\n".join(stanzas), version)
        listed = f" {hashlib.sha256(index.encode()).hexdigest()} {len(index)} main/binary-all/Packages\n"
        head = f"Suite: test\nDate: Mon, 0{version} Jan 2024 00:00:00 UTC\nArchitectures: all\n"
        write(public / "dists/test/Release", f"{head}SHA256:\n{listed}", version)

    def download(machine, wanted):
        root = tmp_path / machine
        write(root / "etc/apt/sources.list", f"deb [trusted=yes arch=all] {url} test main\n", 0)
        write(root / "var/lib/dpkg/status", "", 0)
        write(root / "apt.conf", f'Dir "{root}"; APT::Sandbox::User "{os.environ.get("USER", "root")}";', 0)
        for directory in ("var/lib/apt/lists/partial", "var/cache/apt/archives/partial"):
            (root / directory).mkdir(parents=True, exist_ok=True)
        own = {"PATH": os.environ["PATH"], "APT_CONFIG": str(root / "apt.conf")}
        for step in (["update"], ["download", wanted]):
            done = subprocess.run(["apt-get", *step], cwd=root, env=own, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
        return sorted(file.name for file in root.glob("*.deb"))

    publish(1)
    assert download("one", "sample") == ["sample_1_all.deb"]
    publish(2)
    assert download("one", "sample") == ["sample_1_all.deb", "sample_2_all.deb"]
    assert download("two", "sample") == ["sample_2_all.deb"]
    assert download("three", "sample=1") == ["sample_1_all.deb"]
    assert downloads() == {"sample_1_all.deb": 1, "sample_2_all.deb": 1}


def test_pip_sees_a_new_release_and_old_files_hit(mirror, tmp_path):
    public, url, downloads = mirror

    def publish(version):
        with zipfile.ZipFile(public / f"sample-{version}.0-py3-none-any.whl", "w") as wheel:
            info = f"sample-{version}.0.dist-info"
            wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: sample\nVersion: {version}.0\n")
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        links = "".join(f'<a href="/{file.name}">{file.name}</a>' for file in public.glob("*.whl"))
        write(public / "simple/sample/index.html", f"<!DOCTYPE html>{links}", version)

    def download(machine, wanted):
        pip = [
            sys.executable,
            "-m",
            "pip",
            "--isolated",
            "--disable-pip-version-check",
            "--no-cache-dir",
            "download",
        ]
        pip += ["--index-url", f"{url}/simple/", "--dest", tmp_path / machine, wanted]
        subprocess.run(pip, env={"PIP_CONFIG_FILE": os.devnull}, check=True, capture_output=True)
        return [file.name.split("-")[1] for file in (tmp_path / machine).iterdir()]

    publish(1)
    assert download("one", "sample") == ["1.0"]
    publish(2)
    assert (download("two", "sample"), download("three", "sample==1.0")) == (["2.0"], ["1.0"])
    assert sorted(downloads().values()) == [1, 1]
