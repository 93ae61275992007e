"""The dashboards as files. test_queries.py runs them."""

import itertools
import re

import pytest

from deploy.grafana import generator
from tests.deploy.monitoring import dashboards, panels

each_dashboard = pytest.mark.parametrize("board", dashboards().values(), ids=dashboards())


def test_the_committed_dashboards_are_what_the_generator_makes():
    committed = {path.name: path.read_text() for path in generator.DIRECTORY.iterdir()}
    same = committed == generator.files()
    assert same, "run `make dashboards`"


@each_dashboard
def test_every_panel_has_a_unit_and_a_description_and_obeys_the_selectors(board):
    assert [variable["name"] for variable in board["templating"]["list"]] == ["datasource", "node"]
    for panel in panels(board):
        assert panel["description"].endswith("."), panel["title"]
        assert panel["fieldConfig"]["defaults"]["unit"], panel["title"]
        assert panel["datasource"]["uid"] == "${datasource}", panel["title"]
        for target in panel["targets"]:
            assert target["expr"].count("edged_") == len(re.findall(r'{instance=~"\$node"', target["expr"]))


@each_dashboard
def test_the_panels_fill_the_grid_without_overlap(board):
    cells = sorted(
        cell
        for place in (panel["gridPos"] for panel in board["panels"])
        for cell in itertools.product(
            range(place["y"], place["y"] + place["h"]), range(place["x"], place["x"] + place["w"])
        )
    )
    assert cells == list(itertools.product(range(cells[-1][0] + 1), range(24)))
    assert len({panel["id"] for panel in board["panels"]}) == len(board["panels"])
