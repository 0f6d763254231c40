"""One loop's `from_plant` and `to_plant`, in its worker. docs/dcs.md gives the rules.

Changes go to the station, which judges and stores them like any write, and sends back the values
to show. Only a request for a lesser mode does not wait for it. Times are monotonic.
"""

import math
import time
from collections.abc import Iterable, Iterator, Mapping

from controller.ipc.messages import Display, FaceplateState, Order, PlantWrite, PlantWrites
from controller.link.mapped import (
    REQUESTED_MODE,
    Raw,
    decoded,
    encoded,
    is_same,
    raw_of,
    shown_mode,
)
from controller.link.numbers import NumberType
from controller.link.ports import Readings
from controller.loop.inputs import Action, Command, is_good
from controller.loop.requests import Requests
from controller.loop.spec import AUTO, MANUAL, OFF, SHADOW, Mode
from controller.scan.faceplate_tag import INTERVAL_S, FaceplateTag, News
from controller.scan.outbox import Outbox
from controller.scan.runner import Runner

STATION_WAIT_S = 1.0  # for its answer to a lesser mode
# Auto that returns this soon is no operator's: after we overwrote it, and after it vanished unseen.
BOUNCE_S, RESTORE_S = 3.0, 10.0
TAKEOVER_S = 60.0  # with two periods added: how long a standby keeps a lesser mode for a takeover
TROUBLE_S = 5.0  # a trouble is reported for this long after it was last seen
_RANK: dict[object, int] = {OFF: 0, SHADOW: 1, MANUAL: 2, AUTO: 3}


def were_reset(tags: Iterable[FaceplateTag], readings: Readings) -> bool:
    """Whether these look like the registers of a PLC that restarted while the link stayed up."""
    read = [(tag, raw_of(readings[tag.entry.tag])) for tag in tags]
    zeroed = [tag for tag, raw in read if tag.is_zeroed(raw)]
    all_zero = len({tag.entry.tag for tag in zeroed}) > 1 and not any(raw for _, raw in read)
    return all_zero or any(not tag.taken for tag in zeroed)


class Faceplate:
    """It outlives the loop's runners, of which each online change makes a new one."""

    def __init__(self, runner: Runner, outbox: Outbox) -> None:
        self.tags: list[FaceplateTag] = []
        self.display = Display(runner.name, {}, 0)
        self._outbox = outbox
        self._mode = runner.placement.plant_mode  # the plant's tag and its request, as last known
        self._waiting: dict[tuple[str, object], PlantWrite] = {}
        self._sent: PlantWrites | None = None  # until it has been answered
        self._sent_before_gap = 0
        self._stop: tuple[Mode, float] | None = None  # and when the worker is to take it alone
        self._auto_barred = -math.inf, ""  # until when, and why
        self._tripped = False  # when the plant's mode was last seen to change
        self._troubles: dict[str, tuple[str, float]] = {}
        self._reported: tuple[int, FaceplateState] | None = None
        self.reconfigure(runner)

    def reconfigure(self, runner: Runner) -> None:
        self.runner, tags = runner, runner.config.tags
        kept = {(tag.entry, tag.taken, tag.shown): tag for tag in self.tags}
        taken, shown = ({e.tag: e for e in each} for each in (tags.from_plant, tags.to_plant))
        uses = ((e, tag in taken, tag in shown) for tag, e in (taken | shown).items())
        self.tags = [kept.get(use) or FaceplateTag(*use) for use in uses]
        self._displayed = {entry.name for entry in tags.to_plant}

    @property
    def name(self) -> str:
        return self.runner.name

    def trouble(self, subject: str, message: str, now: float) -> None:
        self._troubles[subject] = message, now

    def read(
        self,
        readings: Readings,
        types: Mapping[str, NumberType],
        now: float,
        is_owner: bool,
        frozen: bool,
        reset: bool,
    ) -> None:
        """`frozen` if the plant's heartbeat has stopped; `reset` if other loops' tags were."""
        reset = reset or were_reset(self.tags, readings)
        if reset and is_owner and any(tag.taken for tag in self.tags):
            message = "mapped tags fell to zero as at a PLC's restart, and that was not taken"
            self.trouble("reset", message, now)
        for tag in self.tags:
            name, node = tag.entry.name, tag.entry.tag
            raw, status, tag.kind = raw_of(readings[node]), readings[node].status, types.get(node)
            tag.blind |= reset or frozen or not is_owner
            known = tag.known
            if (news := self.observe(tag, raw, now)) is not News.NONE:
                is_lost = news is News.FOUND and not (name == REQUESTED_MODE and self._stop)
                tag.missed = is_lost and is_owner and known is not None and not reset
            tag.blind |= frozen
            if is_owner and tag.taken and raw is None:
                why = "is not a number" if is_good(status) else f"has status {status}"
                self.trouble(name, f"{node} {why}, so {name} is not taken", now)
            elif is_owner and tag.write_status:
                message = f"the write of {name} to {node} failed with {tag.write_status}"
                self.trouble(name, message, now)

    def observe(self, tag: FaceplateTag, raw: Raw | None, now: float) -> News:
        name, node, is_first = tag.entry.name, tag.entry.tag, tag.known is None
        is_mode, was_auto = name == REQUESTED_MODE and tag.taken, False
        if is_mode and raw != tag.known:
            was_auto = self._mode == (node, AUTO) if is_first else self._asks_for_auto(tag)
            if tag.changed_after is None:
                self._tripped = bool(self._requests().trip)
        news = tag.observe(raw, now)
        if was_auto and news is News.FOUND:
            why = "the tag may only have been restored after a restart; ask again"
            self._auto_barred = now + RESTORE_S, why
        if tag.throttled:
            message = f"{node} changes too often, so {name} is taken once in {INTERVAL_S:g} s"
            self.trouble(f"{name} rate", message, now + INTERVAL_S)
        if news is News.NONE or raw is None or not tag.taken:
            return news
        value = decoded(tag.entry, tag.kind, raw)
        if not is_mode:
            if news is News.CHANGED:
                self._ask(tag, value, now)
        elif not is_first or (self._mode[0] == node and self._mode[1] != value):
            self._mode_differs(tag, str(value), news, now)
        return news

    def _mode_differs(self, tag: FaceplateTag, value: str, news: News, now: float) -> None:
        """A lesser mode counts at once, however it came. Any other must be seen to come."""
        if value in _RANK and self._is_stop(tag, Mode(value)):
            self._ask(tag, value, now, is_stop=True)
            self._stop = Mode(value), now + (0 if news is News.FOUND else STATION_WAIT_S)
            return
        self._waiting.pop((REQUESTED_MODE, None), None)
        if news is not News.MOVING and value in _RANK:
            self._stop = None  # the plant's operator has thought again
        if news is News.CHANGED:
            until, why = self._auto_barred
            barred = value == AUTO and (tag.changed_after or now) < until
            self._ask(tag, value, now, objection=why * barred)

    def to_write(self, now: float, closing: bool) -> Iterator[tuple[FaceplateTag, Raw]]:
        """Call only on the loop's owner, and write them all."""
        runner = self.runner.in_service
        mode = OFF if closing or runner.retired else runner.state.mode
        values = {**self.display.values, "Mode": shown_mode(mode)}
        asked = {write.name for write in self._unanswered()}
        for tag in self.tags if runner.started else ():
            name, node = tag.entry.name, tag.entry.tag
            if name not in values or (tag.taken and name in asked):
                continue
            try:
                raw = encoded(tag.entry, tag.kind, values[name])
            except ValueError as error:
                self.trouble(name, f"{name} cannot be shown in {node}: {error}", now)
                continue
            if raw is None:
                continue
            if not tag.shown:
                self._compare(tag, raw, now)
            elif tag.needs(raw, now):
                if tag.taken and tag.missed and tag.known is not None:
                    message = f"{node} changed to {decoded(tag.entry, tag.kind, tag.known)} unseen"
                    self.trouble(name, f"{message}, so {name} was not taken; enter it again", now)
                if tag.is_overwritten(raw):
                    message = f"{node} does not keep the value of {name} that is written to it"
                    self.trouble(name, message, now + TROUBLE_S)
                if tag.taken and self._asks_for_auto(tag):
                    why = "it came straight back; if logic holds the tag at auto, use two tags"
                    self._auto_barred = max(self._auto_barred, (now + BOUNCE_S, why))
                tag.writing(raw, now)
                yield tag, raw

    def pass_on(self, now: float, is_owner: bool) -> None:
        """Call after each poll, whether or not the plant answered."""
        if self._sent and self._sent.id == self.display.answered:
            self._sent = None
        if not is_owner:
            self._keep_only_a_stop(now)
        elif self._stop:
            self._enforce(*self._stop, now)
        outbox = self._outbox
        if not outbox.connected:
            return
        if is_owner and self._waiting and not self._sent:
            writes, self._waiting = tuple(self._waiting.values()), {}
            self._sent, self._sent_before_gap = PlantWrites(self.name, time.time_ns(), writes), -1
        if self._sent and self._sent_before_gap != outbox.gaps:
            self._sent_before_gap = outbox.gaps
            outbox.put(self._sent)
        self._report(now)

    def _report(self, now: float) -> None:
        tag = self._mode_tag()
        asked = any(write.name == REQUESTED_MODE for write in self._unanswered())
        # Only once it is stored: a lesser mode that is lost with this process is then found anew.
        if tag and tag.known is not None and not asked:
            self._mode = tag.entry.tag, str(decoded(tag.entry, tag.kind, tag.known))
        self._troubles = {k: v for k, v in self._troubles.items() if now - v[1] < TROUBLE_S}
        troubles = tuple((subject, message) for subject, (message, _) in self._troubles.items())
        report = self._outbox.gaps, FaceplateState(self.name, troubles, self._mode)
        if report != self._reported:
            self._reported = report
            self._outbox.put(report[1])

    def _ask(
        self,
        tag: FaceplateTag,
        value: float | str,
        now: float,
        is_stop: bool = False,
        objection: str = "",
    ) -> None:
        name, age_s = tag.entry.name, now - (tag.changed_after or now)
        write = PlantWrite(name, value, time.time() - age_s, self._tripped, objection)
        # A later value replaces an earlier one, but the audit trail must hear of every stop.
        key = name, value if is_stop else None
        for replaced in (key, (name, None)):
            self._waiting.pop(replaced, None)
        self._waiting[key] = write
        tag.settle(now)

    def _unanswered(self) -> list[PlantWrite]:
        sent = self._sent and self._sent.id != self.display.answered and self._sent.writes
        return [*(sent or ()), *self._waiting.values()]

    def _requests(self) -> Requests:
        """With any mode that waits for the next scan."""
        runner = self.runner
        current = runner.in_service
        state = current.state if current.started else runner.placement.state or runner.state
        requests = state.requests
        for number, order in sorted(runner.orders.items()):
            if number > requests.last_command and order.command.action is Action.MODE:
                requests = requests._replace(requested=Mode(str(order.command.value)), trip="")
        return requests._replace(last_command=max([requests.last_command, *runner.orders]))

    def _is_stop(self, tag: FaceplateTag, mode: Mode) -> bool:
        """Whether the loop would do less in this mode, or would only give up a tripped request."""
        requests = self._requests()
        ours = encoded(tag.entry, tag.kind, shown_mode(requests.requested))
        agreed = ours is not None and decoded(tag.entry, tag.kind, ours) == mode
        return mode is not AUTO and not agreed and _RANK[mode] <= _RANK[requests.target]

    def _enforce(self, mode: Mode, due: float, now: float) -> None:
        """Without the station, give the loop the command here. It is journalled like any other."""
        requests = self._requests()
        if not any(write.name == REQUESTED_MODE for write in self._unanswered()):
            self._stop = None
        elif _RANK[requests.target] <= _RANK[mode]:
            # Until a station is back, one of its older orders for auto may yet arrive.
            self._stop = self._stop if not self._sent or not self._outbox.connected else None
        elif now >= due or not self._outbox.connected:
            command = Command(requests.last_command + 1, Action.MODE, "", mode.value)
            self.runner.orders[command.id] = Order(self.name, command, math.inf)

    def _keep_only_a_stop(self, now: float) -> None:
        """A standby leaves requests to the owner, which may however have just died."""
        stop, tag = self._stop, self._mode_tag()
        kept_s = TAKEOVER_S + 2 * self.runner.spec.period_s
        if not (stop and tag and now - stop[1] < kept_s and self._is_stop(tag, stop[0])):
            stop = self._stop = None
        key = REQUESTED_MODE, stop and stop[0]
        self._waiting = {key: self._waiting[key]} if stop and key in self._waiting else {}

    def _compare(self, tag: FaceplateTag, ours: Raw, now: float) -> None:
        """A tag that is only read may hold another value than is in force, and nothing say so."""
        name, theirs = tag.entry.name, tag.known
        if name in self._displayed or tag.changed_after or tag.reading is None or theirs is None:
            return
        if not is_same(theirs, ours):
            held, used = decoded(tag.entry, tag.kind, theirs), self.display.values[name].number
            message = f"{tag.entry.tag} shows {held} for {name}, but {used:g} is in force"
            self.trouble(name, f"{message}; change it to have it taken", now)

    def _mode_tag(self) -> FaceplateTag | None:
        return next((t for t in self.tags if t.taken and t.entry.name == REQUESTED_MODE), None)

    def _asks_for_auto(self, tag: FaceplateTag) -> bool:
        return tag.known is not None and decoded(tag.entry, tag.kind, tag.known) == AUTO
