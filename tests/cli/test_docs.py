"""The manual names what exists, and only that."""

import re
import tomllib
from pathlib import Path

import pytest

from edged.daemon import configuration
from edged.http.outcomes import Outcome, Reason
from edged.route_settings import PRESETS
from edged.settings import Settings
from scripts import generate_docs
from tests.support import reply

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def toml_blocks(name):
    return re.findall(r"```toml\n(.*?)```", page(name), re.DOTALL)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_link_leads_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", path.read_text()):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_every_setting_reason_and_outcome_is_described():
    settings = page("settings.md") + page("mesh.md") + page("rules.md")
    assert [name for name in Settings.model_fields.keys() - {"routes"} if f"`{name}`" not in settings] == []
    assert [name for name in Reason if f"`{name}`" not in page("not-cached.md")] == []
    assert [name for name in Outcome if f"`{name}`" not in page("http.md")] == []


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text()
    assert [path.name for path in PAGES[1:] if f"]({path.relative_to(ROOT)})" not in listed] == []


@pytest.mark.parametrize("name", generate_docs.PAGES)
def test_a_generated_page_is_current(name):
    assert page(name) == generate_docs.render(name), "run: python -m scripts.generate_docs"


def test_every_metric_that_a_page_names_is_in_the_reference():
    named = {name for path in PAGES for name in re.findall(r"\bedged_[a-z_]*[a-z]\b", path.read_text())}
    known = {"edged_compiled", *re.findall(r"^- `(\w+)`", page("metrics.md"), re.MULTILINE)}
    assert named - known == set()


def test_the_listed_metrics_are_the_exported_ones(proxy):
    exported = {re.sub(r"_(bucket|count|sum)$", "", sample.name) for sample in proxy.samples()}
    listed = set(re.findall(r"`(edged_\w+)`", page("metrics.md")))
    assert exported <= listed
    assert {
        name
        for name in listed - exported
        if not name.startswith(("edged_mesh_", "edged_policy_", "edged_certificate_"))
    } == set()


def test_the_example_settings_are_valid(tmp_path):
    (tmp_path / "edged.toml").write_text(toml_blocks("settings.md")[0])
    assert len(configuration.load(tmp_path / "edged.toml", {}).full_routes()) == 3


@pytest.mark.parametrize(
    "name",
    [
        f"{name}.md"
        for name in (
            "getting-started",
            "https",
            "operations",
            "monitoring",
            "fleet",
            "rules",
            "compression",
            *PRESETS,
        )
    ],
)
def test_the_settings_in_a_guide_are_valid(name):
    assert toml_blocks(name)
    for block in toml_blocks(name):
        given = tomllib.loads(block)
        settings = Settings.model_validate({"origin": "http://127.0.0.1:8000", "admin_token": "t"} | given)
        assert given.keys() <= settings.model_fields_set


@pytest.mark.parametrize(
    ("reason", "asked", "answered"),
    [
        ("no-lifetime", {}, {}),
        ("cookie", {"Cookie": "id=1"}, {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}),
        ("set-cookie", {}, {"Cache-Control": "max-age=60", "Set-Cookie": "id=1"}),
    ],
)
def test_the_cure_for_nothing_being_cached_works(start, origin, path, reason, asked, answered):
    node = start(settings=toml_blocks("not-cached.md")[0])
    for target in (path, f"/news{path}"):
        origin.on(target, reply(b"page", answered, cache=None))
        node.get(target, asked)
    assert node.explain(path)["reason"] == reason
    assert node.explain(f"/news{path}")["cached"]
