"""The tags by which an engineer gives a running loop another model, and goes back."""

from collections.abc import Callable, Iterator

from controller.config.model_message import message, read_message, tables_of, with_tables
from controller.security.users import Role
from controller.station.changes import Changes, model_change, previous_model
from controller.station.tags import Change, Tag
from controller.station.view import LoopView


def model_tags(view: LoopView, online: Callable[[], Changes]) -> Iterator[Tag]:
    """They show the loop's configuration as it is now: make them again when that changes."""
    if not view.config.model:
        return
    running = view.config.definition

    def edit(text: str) -> Changes:
        tables, present = read_message(text, running), tables_of(running)
        if tables == present:
            return {}
        # Going back leaves nothing to go back to, so that doing it twice does not undo it.
        return model_change(tables, None if tables == previous_model(online()) else present)

    def previous() -> str:
        tables = previous_model(online())
        return message(with_tables(running, tables), replaces=running) if tables else ""

    yield Tag(
        "Tuning.Model",
        str,
        lambda: message(running),
        "JSON: the model and the law's keys. Write it to change both at once",
        role=Role.ENGINEER,
        effect=Change(edit),
    )
    about = "JSON: what the last model replaced. Write it to Tuning.Model to go back"
    yield Tag("Tuning.PreviousModel", str, previous, about)
