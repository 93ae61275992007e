"""The committed dashboards and rules, and Prometheus's query API."""

import json
from pathlib import Path
from urllib.parse import urlencode

import yaml

from tests.support import Client

DEPLOY = Path(__file__).parents[2] / "deploy"


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def dashboards():
    return {path.stem: json.loads(path.read_text()) for path in (DEPLOY / "grafana/dashboards").iterdir()}


def panels(dashboard):
    return [panel for panel in dashboard["panels"] if panel["type"] != "row"]


def alerts():
    groups = read_yaml("prometheus/alerts.yaml")["groups"]
    return {rule["alert"]: rule["expr"] for group in groups for rule in group["rules"]}


class Prometheus:
    def __init__(self, port):
        self.port = port

    def api(self, path, **parameters):
        """None while it is starting."""
        try:
            with Client(self.port) as client:
                response = client.request(f"/api/v1/{path}?{urlencode(parameters)}", host="127.0.0.1")
        except ConnectionError:
            return None
        assert response.status in (200, 503), f"{parameters}: {response.body}"
        return json.loads(response.body)["data"] if response.status == 200 else None

    def query(self, expression):
        """Pairs of labels and value."""
        data = self.api("query", query=expression) or {"result": []}
        return [(each["metric"], float(each["value"][1])) for each in data["result"]]

    def by_instance(self, expression):
        return {labels["instance"]: value for labels, value in self.query(expression)}
