import pytest

from tests.released.support import PASSWORD, RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request, monkeypatch):
    monkeypatch.setenv("LAB_PASSWORD", PASSWORD)
    monkeypatch.setenv("STEADYLOOP_HOST", "a")
    return request.param
