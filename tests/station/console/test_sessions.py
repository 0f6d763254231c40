from types import SimpleNamespace

import pytest

from controller.security import users as users_module
from controller.security.users import Role, User, Users
from controller.station.console import sessions as sessions_module
from controller.station.console.background import BoundedExecutor
from controller.station.console.sessions import IDLE_S, LIFETIME_S, Sessions
from controller.station.console.wire import RefusedError
from controller.station.rate_limit import RateLimit

ANN = User("ann", Role.OPERATOR)


@pytest.fixture
def desk(tmp_path):
    desk = SimpleNamespace(now=0.0, events=[], users=Users(tmp_path / "users.toml"))
    desk.users.add(*ANN, "password")
    desk.sessions = Sessions(desk.users, desk.events.append, lambda: desk.now)
    return desk


async def sign_in(desk, password="password", address="here"):
    return (await desk.sessions.sign_in("ann", password, address))[0]


async def holder(desk, token):
    try:
        return await desk.sessions.identify(token, "", "here")
    except RefusedError:
        return None


async def test_a_session_ends_when_idle_and_at_last_even_when_busy(desk):
    idle, busy = await sign_in(desk), await sign_in(desk)
    while desk.now + IDLE_S <= LIFETIME_S:
        desk.now += IDLE_S
        assert await holder(desk, busy) == ANN
    assert await holder(desk, idle) is None
    desk.now += 1
    assert await holder(desk, busy) is None


async def test_a_new_password_or_removal_ends_a_session(desk):
    token = await sign_in(desk)
    desk.users.add(*ANN, "another one")
    assert await holder(desk, token) is None
    token = await sign_in(desk, "another one")
    desk.users.remove("ann")
    assert await holder(desk, token) is None


async def test_one_session_too_many_ends_the_least_used(desk, monkeypatch):
    monkeypatch.setattr(sessions_module, "MOST_PER_USER", 2)
    first, second = await sign_in(desk), await sign_in(desk)
    desk.now += 1
    await holder(desk, first)
    third = await sign_in(desk)
    assert [await holder(desk, token) for token in (first, second, third)] == [ANN, None, ANN]


async def test_failed_logins_are_audited_then_throttled_by_address(desk, monkeypatch):
    monkeypatch.setattr(users_module, "PAUSE_S", 0)
    for _ in range(10):
        with pytest.raises(RefusedError, match="wrong"):
            await sign_in(desk, "guess")
    assert [(e.user, e.message) for e in desk.events] == [("ann", "login refused from here")] * 10
    with pytest.raises(RefusedError, match="too many"):
        await sign_in(desk)
    assert await sign_in(desk, address="elsewhere")
    desk.now += 10
    assert await sign_in(desk)


async def test_an_ended_session_says_why_each_time_it_is_used(desk):
    idle, changed = await sign_in(desk), await sign_in(desk)
    desk.now += IDLE_S + 1
    await holder(desk, idle)
    desk.users.add(*ANN, "another one")
    reasons = {idle: "not used for 30 minutes", changed: "password was changed", "x": "restarted"}
    for token, why in [*reasons.items()] * 2:
        with pytest.raises(RefusedError, match=f"session has ended: .*{why}"):
            await desk.sessions.identify(token, "", "here")


@pytest.mark.parametrize("name", ["ann", "nobody"])  # or the answer would tell who is a user
async def test_a_password_during_a_pause_is_not_called_wrong(desk, monkeypatch, name):
    monkeypatch.setattr(users_module, "PAUSE_S", 1e9)
    monkeypatch.setattr(users_module, "FREE_ATTEMPTS", 1)
    for user, password, said in (
        (name, "guess", "is wrong"),
        (name, "password", "not checked; wait 5 seconds"),
        ("other", "guess", "is wrong"),
    ):
        with pytest.raises(RefusedError, match=said):
            await desk.sessions.sign_in(user, password, "here")


@pytest.mark.parametrize("header", ["Bearer x", "Basic ü", "Basic /w==", "Basic"])
async def test_malformed_credentials_are_refused(desk, header):
    with pytest.raises(RefusedError) as refusal:
        await desk.sessions.identify("", header, "here")
    assert refusal.value.http_status == 401


def test_a_rate_limit_allows_a_burst_and_then_its_rate():
    now = 0.0
    limit = RateLimit(per_second=2, burst=3, clock=lambda: now)
    assert [limit.take("a") for _ in range(4)] == [True, True, True, False]
    assert limit.take("b")
    now = 1.0
    assert [limit.take("a") for _ in range(3)] == [True, True, False]


async def test_a_full_executor_refuses_at_once_and_recovers():
    executor = BoundedExecutor("queries", 1)
    with executor.slot(), pytest.raises(RefusedError, match="busy"):
        await executor.once(int)
    assert await executor.once(int) == 0
    executor.close()
