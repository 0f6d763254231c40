"""What the containers would run, as plain processes on loopback."""

import re
import shlex
import ssl
import subprocess
import sys
from base64 import b64encode
from pathlib import Path
from urllib.request import Request, urlopen

import pytest
import yaml

from tests.support.emulator import emulator
from tests.support.service import service, wait_until

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "container" / "compose.yaml").read_text())["services"]
PASSWORD = "a long enough password"


def moved(text, folder):
    return re.sub(r"/(keys|trusted|data)\b", lambda path: f"{folder}{path[0]}", text)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("container")
    (folder / "password").write_text(PASSWORD)
    manual = (ROOT / "docs" / "deployment.md").read_text()
    for step in re.findall("docker compose run --rm controller (.*)", manual):
        arguments = shlex.split(moved(step, folder))
        if arguments[0] == "user":
            arguments += ["--password-file", folder / "password"]
        subprocess.run([sys.executable, "-m", "controller", *arguments], check=True)
    command = [word.replace("0.0.0.0", "127.0.0.1") for word in COMPOSE["emulator"]["command"]]
    with emulator(*command) as plant:
        text = moved((DEPLOY / "container" / "steadyloop.toml").read_text(), folder)
        text = text.replace('period = "30 s"', 'period = "3 s"')  # to see a scan sooner
        with service(folder, text.replace("opc.tcp://emulator:4840", plant.endpoint)) as started:
            yield started


def fetch(running, path, headers):
    context = ssl.create_default_context(cafile=running.folder / "keys" / "station.pem")
    try:
        with urlopen(Request(running.console + path, headers=headers), context=context) as reply:
            return reply.read().decode()
    except OSError as error:
        print(path, error)
        return ""


def test_the_compose_health_check_passes(running):
    *_, code = COMPOSE["controller"]["healthcheck"]["test"]
    code = moved(code, running.folder).replace("https://127.0.0.1:8080", running.console)
    check = [sys.executable, "-c", code]
    wait_until(lambda: subprocess.run(check).returncode == 0, "a healthy service")


@pytest.mark.parametrize("probe", ["startupProbe", "livenessProbe", "readinessProbe"])
def test_the_pods_probes_pass_with_no_login(running, probe):
    manifest = next(yaml.safe_load_all((DEPLOY / "kubernetes" / "steadyloop.yaml").read_text()))
    request = manifest["spec"]["template"]["spec"]["containers"][0][probe]["httpGet"]
    assert running.console.startswith(f"{request['scheme'].lower()}:")
    wait_until(lambda: fetch(running, request["path"], {}), probe)


def test_every_metric_in_an_alert_is_served(running):
    login = {"Authorization": "Basic " + b64encode(f"alice:{PASSWORD}".encode()).decode()}
    wanted = set(re.findall(r"steadyloop_\w+", (DEPLOY / "prometheus" / "alerts.yaml").read_text()))
    # Only a standby pair has these, and its own tests read them.
    wanted -= {f"steadyloop_{n}" for n in ("loop_standby", "unit_owned", "unit_standbys")}

    def missing():
        metrics = fetch(running, "/metrics", login)
        found = set(re.findall(r"^\w+", metrics, re.MULTILINE))
        # This one has samples only while a loop is abnormal.
        found.update(re.findall(r"# TYPE (steadyloop_loop_abnormal_reason) ", metrics))
        return wanted - found

    assert wanted
    wait_until(lambda: not missing(), lambda: f"not served: {missing()}")
    link_up = 'steadyloop_plant_link_up{plant="column"} 1'
    wait_until(lambda: link_up in fetch(running, "/metrics", login), "the link to the emulator")
