"""The tags that start, abort and show a plant test."""

from collections.abc import Iterator

from controller.loop.inputs import Action
from controller.security.users import Role
from controller.station.tags import Ask, Tag
from controller.station.view import LoopView


def excitation_tags(view: LoopView) -> Iterator[Tag]:
    yield Tag(
        "PlantTest.Start",
        str,
        lambda: "",
        "Write a plan, as JSON, to start a test; `steadyloop excite` does",
        role=Role.ENGINEER,
        effect=Ask(Action.START_TEST),
    )
    yield Tag(
        "PlantTest.Abort",
        bool,
        lambda: False,
        "Write true to end the test and put the MVs back",
        role=Role.OPERATOR,
        effect=Ask(Action.ABORT_TEST),
        button=True,
    )
    yield Tag(
        "PlantTest.Finish",
        bool,
        lambda: False,
        "Write true to end the test early, as complete",
        role=Role.ENGINEER,
        effect=Ask(Action.FINISH_TEST),
        button=True,
    )
    yield Tag("PlantTest.Name", str, lambda: view.test.name, "Of the latest test")
    yield Tag(
        "PlantTest.State",
        str,
        lambda: view.test.phase.value,
        "none, starting, running, returning, complete or aborted",
    )
    yield Tag(
        "PlantTest.Progress", float, lambda: 100 * view.test.share, "The share done", "%", (0, 100)
    )
    yield Tag(
        "PlantTest.Outcome",
        str,
        lambda: view.test.outcome,
        "Why the test was aborted, and any MV that it did not put back",
    )
    yield Tag("PlantTest.Dither", str, lambda: _dither(view), "What a test in auto is adding now")


def _dither(view: LoopView) -> str:
    pairs = zip((*view.spec.names.cv, *view.spec.names.mv), view.test.dither, strict=False)
    return ", ".join(f"{name} {offset:+g}" for name, offset in pairs if offset)
