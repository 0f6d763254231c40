"""The designs that are valid, and can be simulated, but must not run on a plant."""

from collections.abc import Iterator

from controller.caching import cached_while_alive
from controller.config.settings import Config, LoopConfig
from controller.errors import InputError
from controller.laws import analysis
from controller.laws.interface import Law
from controller.laws.schedule import ScheduledLaw
from controller.laws.schedule_design import frozen_laws, place_of


@cached_while_alive(Law)  # equal loops share one law, so a large file is analysed once per design
def _refusal(law: Law) -> str | None:
    if not isinstance(law, ScheduledLaw):
        return analysis.refusal(law)
    # The points come first, since a fault between them is mostly one of theirs.
    for value, frozen in sorted(frozen_laws(law), key=lambda at: at[0] not in law.models.points):
        if refusal := analysis.refusal(frozen):
            return f"{place_of(law.models, value)}, {refusal}"
    return None


def loop_refusal(config: LoopConfig) -> str:
    """Why the loop must not run and what to change; empty if it may."""
    loop = config.loop
    if loop.refusal is None:
        loop.refusal = (_refusal(loop.law) or "") if loop.law else ""
    return loop.refusal


def refusals(config: Config) -> list[str]:
    reasons = ((name, loop_refusal(loop)) for name, loop in config.loops.items())
    problems = [f"loop.{name}.law: {reason}" for name, reason in reasons if reason]
    return [f"{config.path}: {problem}" for problem in (*problems, *_rival_starts(config))]


def _rival_starts(config: Config) -> Iterator[str]:
    """The loser would wait, and take the MV unasked whenever the winner was switched off."""
    first_writer: dict[str, str] = {}
    for name, loop in config.loops.items():
        spec = loop.loop.spec
        for mv in spec.mvs if spec.start_in.writes else ():
            if mv.actuator and (rival := first_writer.setdefault(mv.actuator, name)) != name:
                yield (
                    f"loop.{name}.start_in: loop {rival} starts by writing {mv.name} too; "
                    'start one of them in "off" or "shadow"'
                )
                break


def refuse_unsafe(config: Config) -> None:
    """Raises InputError, naming every loop that must not run."""
    if problems := refusals(config):
        raise InputError(*problems)
