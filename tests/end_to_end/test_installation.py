"""The package as users install it: into an empty environment, and run away from the checkout.

Set STEADYLOOP_TEST_PYTHON to the path of another interpreter to try that one.
"""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.support.demo import demo

pytestmark = pytest.mark.tier2  # needs a package index

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    python = os.environ.get("STEADYLOOP_TEST_PYTHON", sys.executable)
    subprocess.run([python, "-m", "venv", folder], check=True)
    return folder / "bin"


def pip(programs, *arguments):
    subprocess.run([programs / "pip", "--quiet", *arguments], check=True)


def wheel(programs, folder):
    pip(programs, "wheel", "--no-deps", "--wheel-dir", folder, CHECKOUT)
    return next(folder.glob("*.whl")).as_uri()


def git_url(programs, folder):
    return "git+" + CHECKOUT.as_uri().replace("///", "//localhost/")  # older pips want a host


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_package_runs_the_demo_and_the_python_page(source, programs, tmp_path):
    pip(programs, "uninstall", "--yes", "steadyloop")
    package = f"steadyloop[pandas,control] @ {source(programs, tmp_path)}"
    pip(programs, "install", "--no-compile", package)
    page = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs/python.md").read_text(), re.S)
    subprocess.run([programs / "python", "-I", "-c", "".join(page)], cwd=tmp_path, check=True)
    assert (tmp_path / "dryer.toml").exists()
    subprocess.run([programs / "steadyloop", "--version"], cwd=tmp_path, check=True)
    with demo(tmp_path, python=programs / "python", stdout=subprocess.PIPE, text=True) as process:
        try:
            console = next(
                found[0] for text in process.stdout if (found := re.search(r"http\S+", text))
            )
            assert any(re.search(r"auto  xD 96\.[89]\d \(setpoint 97\)", t) for t in process.stdout)
            with urlopen(console) as page:
                scripts = re.findall(r'<script[^>]* src="/?([^"]+)"', page.read().decode())
            assert scripts
            for script in scripts:
                with urlopen(f"{console}/{script}") as reply:
                    assert reply.read()
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
    assert process.returncode == 0
