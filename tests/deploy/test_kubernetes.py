"""The manifests, against Kubernetes' schemas and edged's own settings. No cluster runs them."""

import copy

import kubernetes_validate
import pytest
import yaml

from edged.daemon import configuration
from edged.daemon.node import mesh_settings
from tests.deploy.monitoring import DEPLOY

OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each
    for each in yaml.safe_load_all((DEPLOY / "kubernetes/edged.yaml").read_text())
}
NODES = OBJECTS["StatefulSet", "edged"]


@pytest.mark.slow
def test_each_object_fits_the_strict_schema_and_a_misspelt_one_does_not():
    version = kubernetes_validate.utils.latest_version()
    for each in OBJECTS.values():
        kubernetes_validate.validate(each, version, strict=True)
    misspelt = copy.deepcopy(NODES)
    misspelt["spec"]["template"]["spec"]["containers"][0]["readynessProbe"] = {}
    with pytest.raises(kubernetes_validate.ValidationError, match="readynessProbe"):
        kubernetes_validate.validate(misspelt, version, strict=True)


def test_the_settings_are_valid_and_name_the_headless_service_and_the_ports(tmp_path, monkeypatch):
    (container,) = NODES["spec"]["template"]["spec"]["containers"]
    variables = {each["name"]: each.get("value", "edged-0") for each in container["env"]}
    for name, value in (variables | {"EDGED_MESH_KEY": "key", "EDGED_ADMIN_TOKEN": "token"}).items():
        monkeypatch.setenv(name, value)
    (tmp_path / "edged.toml").write_text(OBJECTS["ConfigMap", "edged"]["data"]["edged.toml"])
    settings = configuration.load(tmp_path / "edged.toml", {})

    ((name, port),) = mesh_settings(settings, settings.node, None).peer_list.entries
    service = OBJECTS["Service", name]["spec"]
    assert (name, service["clusterIP"], service["publishNotReadyAddresses"]) == (
        NODES["spec"]["serviceName"],
        "None",
        True,
    )
    assert service["selector"] == NODES["spec"]["template"]["metadata"]["labels"]
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    assert ports == {"http": 8080, "admin": settings.admin.port, "mesh": port, "streams": port}
