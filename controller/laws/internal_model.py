"""The model that a law runs beside the plant, and the load that it infers from their difference."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from controller.laws.interface import Problem, Sample, State
from controller.models.carry import carry_positions
from controller.models.recursion import Entries, Recursion
from controller.models.responses import Channels
from controller.models.transfer import Array


class InternalModel:
    """Adds these entries to a law's state:

    rest    the MVs, then the DVs, at which the model was started
    model   the state of the MVs' channels
    upset   the state of the DVs' channels
    load    each CV less the model's output, held while the CV is not fresh
    """

    def __init__(self, problem: Problem, from_mv: Channels | None = None, extra: Channels = ()):
        """`from_mv` replaces the problem's channels. `extra` rows run on the same MVs."""
        model, period_s = problem.model, problem.period_s
        from_mv = from_mv or model.from_mv
        self._cvs, self._mvs = len(model.cvs), len(model.mvs)
        self.moves = Recursion.of([*from_mv, *extra], period_s)
        self.upsets = Recursion.of(model.from_dv, period_s) if model.dvs else None
        self._layout = from_mv, model.from_dv, self.moves.lags_at, self.moves.history_at

    def start(self, sample: Sample) -> dict[str, Array]:
        return {
            "rest": np.concatenate((sample.mv, sample.dv)),
            "model": self.moves.rest(),
            "upset": self.upsets.rest() if self.upsets else np.zeros(0),
            "load": sample.cv,
        }

    def observe(self, state: State, sample: Sample) -> tuple[dict[str, Array], Array]:
        """The new entries, and the response to the MVs of each CV and then of each extra row."""
        rest, upset = state["rest"], state["upset"]
        model = self.moves.advance(state["model"], sample.mv - rest[: self._mvs])
        outputs = self.moves.output(model)
        load = sample.cv - outputs[: self._cvs]
        if self.upsets:
            upset = self.upsets.advance(upset, sample.dv - rest[self._mvs :])
            load -= self.upsets.output(upset)
        load = np.where(sample.cv_fresh, load, state["load"])
        return {"rest": rest, "model": model, "upset": upset, "load": load}, outputs

    def carry(self, previous: "InternalModel", state: State) -> dict[str, Array]:
        """The whole state, with the load taking up the difference between the two models."""
        new = {**state, "model": carry_positions(previous.moves, self.moves).dot(state["model"])}
        if self.upsets and previous.upsets:
            new["upset"] = carry_positions(previous.upsets, self.upsets).dot(state["upset"])
        return new | {"load": state["load"] + previous.estimate(state) - self.estimate(new)}

    def estimate(self, state: State) -> Array:
        """The CVs now, whether or not they were measured."""
        cvs = state["load"] + self.moves.output(state["model"])[: self._cvs]
        return cvs + self.upsets.output(state["upset"]) if self.upsets else cvs

    def drift(self, state: State) -> Array:
        """What the model adds to each CV in the next period, if no input moves."""
        model = self.moves.advance(state["model"], state["model"][list(self.moves.history_at[:-1])])
        ahead = {**state, "model": model}
        if self.upsets:
            held = self.last_dv(state) - state["rest"][self._mvs :]
            ahead["upset"] = self.upsets.advance(state["upset"], held)
        return self.estimate(ahead) - self.estimate(state)

    def last_dv(self, state: State) -> Array:
        newest = list(self.upsets.history_at[:-1]) if self.upsets else []
        return state["rest"][self._mvs :] + state["upset"][newest]

    def upset_ahead(self, periods: list[int]) -> Array:
        """The matrix that takes `upset` to the DVs' effect on each CV so many periods from now."""
        if not self.upsets:
            return np.zeros((self._cvs, 0))
        ahead = np.zeros((self._cvs, self.upsets.size))
        for step, rows in enumerate(islice(held_outputs(self.upsets), max(periods) + 1)):
            due = np.equal(periods, step)
            ahead[due] = rows[due]
        return ahead

    def fits(self, other: "InternalModel") -> bool:
        """Whether a state of `other` means the same here."""
        return self._layout == other._layout


def held_outputs(recursion: Recursion) -> Iterator[Array]:
    """The matrices from the state to the outputs 0, 1, 2... periods on, if the inputs stay put."""
    size, newest = recursion.size, recursion.history_at[:-1]
    hold = Entries(size + len(newest), size)
    hold.diagonal(0, 0, np.ones(size))
    for j, column in enumerate(newest):
        hold.diagonal(size + j, column, np.ones(1))
    backward = (recursion.transition @ hold.operator()).T
    rows = recursion.readout.T @ np.eye(recursion.readout.shape[0])
    while True:
        yield rows.T
        rows = backward @ rows
