"""The manual names what exists, and only that."""

import re
from pathlib import Path

import pytest

from edged.daemon import configuration
from edged.http.outcomes import Outcome, Reason
from edged.settings import Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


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
    settings = page("settings.md") + page("mesh.md")
    assert [name for name in Settings.model_fields.keys() - {"routes"} if f"`{name}`" not in settings] == []
    assert [name for name in [*Reason, *Outcome] if f"`{name}`" not in page("http.md")] == []


def test_the_listed_metrics_are_the_exported_ones(proxy):
    exported = {re.sub(r"_(bucket|count|sum)$", "", sample.name) for sample in proxy.samples()}
    exported = {name for name in exported if not name.startswith(("edged_process_", "edged_policy_"))}
    assert exported == set(re.findall(r"`(edged_\w+)`", page("metrics.md")))


def test_the_example_settings_are_valid(tmp_path):
    (tmp_path / "edged.toml").write_text(re.search(r"```toml\n(.*?)```", page("settings.md"), re.DOTALL)[1])
    assert len(configuration.load(tmp_path / "edged.toml", {}).full_routes()) == 3
