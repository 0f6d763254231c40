import pytest

from tests.dcs.rig import Plant, connect, hurry


@pytest.fixture
def plant(monkeypatch):
    hurry(monkeypatch)
    return connect(monkeypatch, Plant())
