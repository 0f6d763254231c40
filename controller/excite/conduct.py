"""Hands a plan to the running service, and watches until the loop has finished with it."""

import asyncio
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from controller.config.settings import Config
from controller.errors import InputError, SteadyloopError
from controller.excite.record import latest_test
from controller.loop.plan import Plan
from controller.loop.result import Phase, Progress
from controller.operator_client import Credentials, Operator, operator
from controller.station.orders import GRACE_S
from controller.supervisor.instance import is_running

POLL_S = 0.1
RECONNECT_WITHIN_S = 60.0  # the station may be restarted while the workers carry on
JOURNAL_LAGS_S = 10.0
_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_STEPS = 1000  # of progress
_SERVICE_STOPPED = (
    "the service stopped, so the MVs may still be displaced; the record's first row has their"
    " values from before the test"
)


class Detached(SteadyloopError):
    """The test is no longer watched, and may be going on."""


@dataclass
class Conductor:
    config: Config
    credentials: Credentials | None
    loop: str
    plan: Plan
    show: Callable[[float], None]  # the share done
    say: Callable[[str], None]
    is_enough: Callable[[float], bool] = lambda share: False  # to finish early
    _sent_at: float | None = None
    _heard_at: float = 0.0
    _begun: bool = False
    _stops: int = 0
    _abort_sent: bool = False
    _finish_sent: bool = False

    async def conduct(self) -> Progress:
        """Returns once the test has ended. Ctrl-C aborts it, and a second stops the waiting."""
        for number in _STOPS:
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup
                asyncio.get_running_loop().add_signal_handler(number, self._interrupt)
        while True:
            try:
                async with operator(self.config.station.opcua, self.credentials) as station:
                    return await self._watch(station)
            except (InputError, Detached):
                raise
            except SteadyloopError as error:
                if self._sent_at is None or error.__cause__ is None:  # not a lost connection
                    raise
                if not is_running(self.config.station.data):
                    outcome = "the service stopped" if self.plan.in_auto else _SERVICE_STOPPED
                    return Progress(self.plan.name, Phase.ABORTED, outcome=outcome)
                if self._stops > 1 or time.monotonic() > self._heard_at + RECONNECT_WITHIN_S:
                    raise Detached(f"the test can no longer be watched: {error}") from None
                await asyncio.sleep(5 * POLL_S)

    def _interrupt(self) -> None:
        self._stops += 1

    async def _watch(self, station: Operator) -> Progress:
        if self._sent_at is None:
            if self._stops:
                raise SteadyloopError("interrupted; nothing was moved")
            self._sent_at = self._heard_at = time.monotonic()
            await station.write(f"{self.loop}.PlantTest.Start", self.plan.text())
        while True:
            test = await self._progress(station)
            if test.name == self.plan.name:
                self._begun = True
                with suppress(OSError):  # the terminal may be gone
                    self.show(test.share)
                if not test.phase.active:
                    await self._until_journalled()
                    return test
                if (
                    test.phase is Phase.RUNNING
                    and not self._finish_sent
                    and self.is_enough(test.share)
                ):
                    await station.write(f"{self.loop}.PlantTest.Finish", True)
                    self._finish_sent = True
                    self.say("The grades are good enough, so the test ends here.")
            else:
                self._require_expected(test)
            if self._stops and not self._abort_sent:
                await station.write(f"{self.loop}.PlantTest.Abort", True)
                self._abort_sent = True
                what = "the dither stops" if self.plan.in_auto else "the MVs go back"
                self.say(f"Aborting: {what} from the loop's next scan on.")
            if self._stops > 1:
                raise Detached("the test is aborted, and the loop is still putting the MVs back")
            await asyncio.sleep(POLL_S)

    async def _progress(self, station: Operator) -> Progress:
        tags = [f"{self.loop}.PlantTest.{t}" for t in ("Name", "State", "Progress", "Outcome")]
        name, phase, percent, outcome = (v.value for v in (await station.read_all(tags)).values())
        if phase is None:
            raise Detached(f"loop {self.loop} was removed in mid-test; check its MVs")
        self._heard_at = time.monotonic()
        return Progress(name, Phase(phase), round(percent * _STEPS / 100), _STEPS, outcome)

    def _require_expected(self, other: Progress) -> None:
        """The loop shows no test, or another: it has not taken ours yet, or has lost it."""
        assert self._sent_at is not None
        period_s = self.config.loops[self.loop].loop.spec.period_s
        if self._begun and not other.name:
            self._begun, self._sent_at = False, time.monotonic()  # a new station may not know yet
        elif self._begun or time.monotonic() > self._sent_at + 3 * period_s + 3 * GRACE_S:
            raise Detached(f"loop {self.loop} is not running this test; see `steadyloop status`")

    async def _until_journalled(self) -> None:
        deadline = time.monotonic() + JOURNAL_LAGS_S
        while time.monotonic() < deadline:
            stored = latest_test(self.config.station.data, self.loop)
            if stored.name == self.plan.name and not stored.phase.active:
                return
            await asyncio.sleep(POLL_S)
        self.say("The journal lacks the end of the test, so the record does too.")
