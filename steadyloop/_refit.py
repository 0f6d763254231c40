"""Proposes a better model for a running loop, from its journal."""

from datetime import datetime
from typing import Any

from controller.config import values
from controller.text import json_data
from controller.workbench.drafts import loops_of_draft
from controller.workbench.refit import page, results
from controller.workbench.refit.proposal import Proposal, Request, propose
from controller.workbench.report import Plot, Report
from steadyloop._libraries import as_commands_compute
from steadyloop._loop import Loop, _File, _loop_of
from steadyloop._notebook import Shown
from steadyloop._values import PathLike, checked, number, path_of, wrong_type


class Refit(Shown):
    """What `refit` proposes. `plot()` draws each channel's step response, present and proposed.

    Attributes:
        loop: The file's loop with the proposed model and tuning. Its `to_toml` writes the file
            that `steadyloop apply` takes.
        changed: Whether the data improves any channel.
        grades: By CV and input: "good", "fair", "poor" or "undetermined".
        warnings: What is doubtful, and what the proposal means for other loops.
    """

    def __init__(self, proposal: Proposal) -> None:
        self._proposal, path, text = proposal, proposal.path, proposal.file_text()
        self.loop: Loop = _loop_of(
            proposal.filed.name, loops_of_draft(text, path), _File(path, text)
        )
        self.changed: bool = proposal.changed
        self.grades: dict[str, dict[str, str]] = {}
        for (cv, source), choice in proposal.review.choices.items():
            self.grades.setdefault(cv, {})[source] = choice.grade.value
        self.warnings: list[str] = list(proposal.warnings)

    def to_dict(self) -> dict[str, Any]:
        """All that `steadyloop refit --json` prints, such as the predicted benefit."""
        data: dict[str, Any] = json_data(results.data(self._proposal))
        return data

    def __repr__(self) -> str:
        review = self._proposal.review
        counts = f"{len(review.new)} of {len(review.choices)} channels changed"
        return f"<Refit of loop {self.loop.name}: {counts}, {len(self.warnings)} warnings>"

    def _report(self) -> Report:
        return page.report_of(self._proposal)

    def _plot(self) -> Plot:
        return page.responses_of(self._proposal)


@as_commands_compute()
def refit(
    path: PathLike,
    *,
    loop: str | None = None,
    since: datetime | str | float | None = None,
    until: datetime | str | float | None = None,
    at: float | None = None,
    keep_tuning: bool = False,
    max_sensitivity: float | None = None,
    mismatch: float | None = None,
) -> Refit:
    """Propose a model and a tuning from a service's journal, as `steadyloop refit` does.

    Channels that the data cannot improve are kept. The running loop is not changed.

    Args:
        path: The configuration that the service runs.
        loop: The loop's name, where the file has several.
        since: The start of the data: a `datetime`, Unix seconds, or text such as "8 h ago". By
            default the latest plant test is used, or else the latest scans.
        until: Its end, likewise.
        at: The point of a schedule to refit. By default the one that most scans are near.
        keep_tuning: Whether to leave the law's keys as they are.
        max_sensitivity: As for `tune`. By default 1.6, but the present keys stay if they do as
            well on the new model with an Ms of up to 1.8.
        mismatch: As for `tune`.
    """
    request = Request(
        None if loop is None else checked(loop, "loop", values.text),
        _time(since, "since"),
        _time(until, "until"),
        None if at is None else number(at, "at"),
        bool(keep_tuning),
        None if max_sensitivity is None else number(max_sensitivity, "max_sensitivity"),
        None if mismatch is None else number(mismatch, "mismatch"),
    )
    return Refit(propose(path_of(path, "path"), request))


def _time(value: object, name: str) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, int | float):
        return f"{value:.6f}" if value else "0"
    raise wrong_type(name, 'a datetime, Unix seconds, or text such as "8 h ago"', value)
