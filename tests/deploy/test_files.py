"""Each deployment file, checked by the program that reads it where that needs no Docker."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.deploy.monitoring import DEPLOY, alerts, read_yaml
from tests.support import free_port, needs
from tests.support.daemon import environment

ALERT_TESTS = Path(__file__).with_name("alerts_test.yaml")


def run(*command, **options):
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


@needs("promtool")
def test_the_alerts_fire_for_their_faults_alone():
    done = run("promtool", "test", "rules", ALERT_TESTS)
    assert done.returncode == 0, done.stdout


def test_every_alert_has_a_case_that_fires_it_and_a_line_in_the_manual():
    cases = [
        case for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"] for case in test["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == alerts().keys()
    assert (
        set(re.findall(r"`(Edged\w+)`", (DEPLOY.parent / "docs/monitoring.md").read_text()))
        == alerts().keys()
    )


def test_the_testbed_publishes_on_loopback_only_and_holds_no_secret():
    services = read_yaml("compose.yaml")["services"].values()
    ports = [port for service in services for port in service.get("ports", ())]
    assert {port.partition(":")[0] for port in ports} == {"127.0.0.1"}
    settings = [pair for service in services for pair in service.get("environment", {}).items()]
    secrets = [value for name, value in settings if name.endswith(("_TOKEN", "_KEY", "_PASSWORD"))]
    assert secrets
    assert all(re.fullmatch(r"\$\{\w+:\?[a-z ]+\}", value) for value in secrets)


def test_grafana_is_pointed_at_what_the_testbed_mounts_and_runs():
    grafana = read_yaml("compose.yaml")["services"]["grafana"]
    mounts = {
        target: DEPLOY / source for source, target, _ in (each.split(":") for each in grafana["volumes"])
    }
    (provider,) = read_yaml(mounts["/etc/grafana/provisioning/dashboards"] / "edged.yaml")["providers"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    assert (mounts[str(home.parent)] / home.name).is_file()
    (source,) = read_yaml(mounts["/etc/grafana/provisioning/datasources"] / "prometheus.yaml")["datasources"]
    scraping = read_yaml("prometheus/prometheus.yaml")["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


@needs("systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "edged.service"
    installed = str(Path(sys.executable).parent)
    unit.write_text((DEPLOY / "systemd/edged.service").read_text().replace("/opt/edged/bin", installed))
    done = run("systemd-analyze", "verify", unit)
    assert done.returncode == 0, done.stdout
    assert "edged.service" not in done.stdout


@pytest.mark.parametrize("admin", ["{}", ":{}", "0.0.0.0:{}", "localhost:{}"])
def test_the_health_check_finds_the_admin_port(proxy, admin):
    def check(port):
        return run(
            sys.executable,
            "-IS",
            DEPLOY / "healthcheck.py",
            env=environment({"EDGED_ADMIN": admin.format(port)}),
        )

    ready, absent = check(proxy.admin_port), check(free_port())
    assert (ready.returncode, ready.stdout) == (0, "ok\n")
    assert absent.returncode == 1
    assert absent.stdout.startswith("no answer from the admin port at ")
