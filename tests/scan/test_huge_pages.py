"""A large worker's heap goes into huge pages, unless the administrator has turned those off."""

import platform
import subprocess
import sys

import pytest

from controller.scan import huge_pages

SCRIPT = """
import re, sys
from pathlib import Path
from controller.scan import huge_pages

def huge_kib():
    return int(re.search(r"AnonHugePages: *(\\d+)", Path("/proc/self/smaps_rollup").read_text())[1])

numbers = [float(n) for n in range(1_000_000)]
huge_pages._POLICY, before = Path(sys.argv[1]), huge_kib()
huge_pages.ask()
assert sum(numbers) == 999_999 * 500_000
print(huge_kib() - before)
"""


def gained_kib(folder, policy):
    (folder / "enabled").write_text(policy)
    return int(subprocess.check_output([sys.executable, "-c", SCRIPT, folder / "enabled"]))


def test_it_is_asked_for_only_where_it_is_allowed(tmp_path):
    if not (huge_pages._POLICY.exists() and "[madvise]" in huge_pages._POLICY.read_text()):
        pytest.skip("this system gives huge pages unasked, or not at all")
    if tuple(map(int, platform.release().split(".")[:2])) < (6, 1):
        pytest.skip("this kernel takes no such advice")
    assert gained_kib(tmp_path, "always madvise [never]") == 0
    assert gained_kib(tmp_path, "always [madvise] never") > 0
