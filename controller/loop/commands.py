"""The second stage of a scan: take the operators' commands, and let a plant test have its turn."""

from controller.frozen import Frozen
from controller.laws.interface import Law
from controller.loop import excitation, manual
from controller.loop.excitation import Excitation
from controller.loop.inputs import Action, Command, Interlocks
from controller.loop.measurements import Observation, with_refusals_forgiven
from controller.loop.requests import TEST_UNDER_WAY, Requests, after_command, objection
from controller.loop.spec import MANUAL, LoopSpec


class Taken(Frozen, frozen=True):
    requests: Requests
    seen: Observation
    test: Excitation | None  # the latest plant test
    testing: bool = False  # whether it ran at this scan
    refused: tuple[tuple[int, str], ...] = ()  # (command id, reason)
    retry: int | None = None  # the id of a request that has just cleared a trip


def take(
    spec: LoopSpec,
    law: Law | None,
    requests: Requests,
    test: Excitation | None,
    commands: tuple[Command, ...],
    seen: Observation,
    interlocks: Interlocks,
) -> Taken:
    was_tripped, retry = requests.trip, None
    if requests.target is MANUAL:
        requests = requests._replace(
            manual=manual.still_wanted(spec, requests, seen, interlocks.denied)
        )
    refused: tuple[tuple[int, str], ...] = ()
    for command in commands:
        if command.id <= requests.last_command:
            continue
        refusal = objection(spec, command, requests.target, law)
        if command.action is Action.START_TEST and test and test.phase.active:
            refusal = TEST_UNDER_WAY
        reason = refusal.reason if refusal else _obstacle(spec, command, requests, seen, interlocks)
        if reason:
            refused += ((command.id, reason),)
        else:
            requests = after_command(spec, requests, command)
            test = excitation.commanded(test, command, spec, seen.now)
        requests = requests._replace(last_command=command.id)
    if was_tripped and not requests.trip:
        retry = [command.id for command in commands if command.action is Action.MODE][-1]
        seen = seen._replace(now=with_refusals_forgiven(seen.now))
    if test is None or not test.phase.active:
        return Taken(requests, seen, test, False, refused, retry)
    if not test.in_auto:  # one in auto has its turn once the mode is settled
        test, requests = excitation.advance(spec, test, requests, seen, interlocks)
    return Taken(requests, seen, test, True, refused, retry)


def _obstacle(
    spec: LoopSpec, command: Command, requests: Requests, seen: Observation, interlocks: Interlocks
) -> str:
    """What keeps a valid command from taking effect at this scan."""
    if command.action is Action.MANUAL:
        return manual.obstacle(spec, command.signal, requests.withdrawn, seen, interlocks)
    cascaded = (spec.cvs[i].name for i, _ in interlocks.remote)
    if command.action is Action.SETPOINT and command.signal in cascaded:
        return f"the setpoint of {command.signal} is being written by a cascade's master"
    return ""
