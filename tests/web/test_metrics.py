"""The metrics, and the files in deploy/prometheus, against the real Prometheus."""

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from support.cases import ROOT, chain
from support.command import wait_until
from support.remote import require
from support.serving_devices import free_ports
from support.web import capacity, listening, token_file

FOLDER = ROOT / "deploy/prometheus"


def promtool(*arguments, text=None):
    require("promtool")
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_metrics_follow_the_service_and_do_not_grow_with_it(site):
    before = site.metrics()
    site.patch(capacity(6), wait=60)
    site.patch(capacity(-6))
    after = site.metrics()
    figures = {
        "omega": 2,
        "upper_bound": 2,
        "max_load": 1,
        "revision": 1,
        "settled": 1,
        "agents": 2,
    }
    counts = {"lost_agents": 0, "settle_seconds_count": 1, "refused_patches_total": 1}
    assert after == pytest.approx(after | figures | counts, rel=0.01)
    assert after["messages_total"] > before["messages_total"] > 0
    assert after["value_changes_total"] >= before["value_changes_total"] + 2
    larger = chain(6).to_dict()
    site.patch({section: larger[section] for section in ("resources", "parties")}, wait=60)
    assert site.metrics().keys() == before.keys() and site.metrics()["agents"] == 8
    named = re.findall(r"fairmesh_(\w+)", (FOLDER / "alerts.yml").read_text())
    documented = re.findall(r"`fairmesh_(\w+)`", (ROOT / "docs/http.md").read_text())
    assert set(named) <= before.keys()
    assert set(documented) == {re.sub(r"_(bucket.*|sum|count)$", "", name) for name in before}
    promtool("check", "metrics", text=site.get("/metrics").text)


def test_config_is_valid_and_each_alert_fires_for_its_own_fault():
    promtool("check", "config", FOLDER / "prometheus.yml")
    promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))


def test_prometheus_scrapes_a_service_with_its_token(uplink_file, tmp_path):
    require("prometheus")
    token, (port,) = token_file(tmp_path), free_ports(1)
    config = shutil.copytree(FOLDER, tmp_path / "config") / "prometheus.yml"

    def omega():
        with suppress(httpx.TransportError, ValueError, IndexError):
            url = f"http://127.0.0.1:{port}/api/v1/query?query=fairmesh_omega"
            return float(httpx.get(url, trust_env=False).json()["data"]["result"][0]["value"][1])

    with listening("serve", uplink_file, "--mode", "tasks", "--token-file", token) as site:
        site.patch(capacity(6), wait=60)
        text = config.read_text().replace("8080", str(site.port)).replace("15s", "1s")
        config.write_text(f"{text}    authorization:\n      credentials_file: {token}\n")
        flags = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/data"]
        command = ["prometheus", *flags, f"--web.listen-address=127.0.0.1:{port}"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as prometheus:
            try:
                assert wait_until(omega) == pytest.approx(2, rel=1e-3)
            finally:
                prometheus.kill()
