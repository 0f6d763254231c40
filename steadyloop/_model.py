"""A plant's model."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from controller.config import values
from controller.config.loops import build_loop
from controller.config.model import entries_of
from controller.config.settings import LoopConfig
from controller.config.units import format_duration, parse_duration, time_unit_name, time_unit_s
from controller.errors import InputError
from controller.models.parser import parse_transfer
from controller.models.responses import settling_time_s, step_response
from controller.models.transfer import Channel, PulseResponse
from controller.workbench.report import Panel, Plot, Report, Series
from controller.workbench.simulation.page import MAX_PANELS
from steadyloop import _systems
from steadyloop._libraries import as_commands_compute
from steadyloop._notebook import Shown
from steadyloop._values import Duration, checked, listed, plain, table, wrong_type

_PLOTTED_STEPS = 300


class Model(Shown):
    """How each CV answers each MV and DV, in deviations from rest and with exact dead time.

    Args:
        entries: `{cv: {input: entry}}`, with every input in every row. An entry is a transfer
            function as a paper writes it, a number, "0" for no effect, or a measured series:
            `{"step_response": [...]}` or `{"pulse_response": [...]}`. Gains are in the CV's
            unit per unit of the input.
        time_unit: The unit of the lags and dead times: "ms", "s", "min", "h" or "d".
        dvs: The inputs that are measured disturbances. The others are MVs.
        period: The time between the terms of any series. A loop with another period is refused.

    `plot()` draws the step responses.

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)", "d": "0.5 / (4s + 1)"}},
    ...                  time_unit="s", dvs=["d"])
    >>> model.cvs, model.mvs, model.dvs
    (('y',), ('u',), ('d',))
    """

    @as_commands_compute()
    def __init__(
        self,
        entries: Mapping[str, Mapping[str, Any]],
        *,
        time_unit: str | None = None,
        dvs: str | Iterable[str] = (),
        period: Duration | None = None,
    ) -> None:
        rows = table(entries, "model").items()
        self._entries = {cv: table(row, f"model.{cv}") for cv, row in rows}
        inputs = dict.fromkeys(name for row in self._entries.values() for name in row)
        if not inputs:
            raise InputError('model: is empty; write it like {"y": {"u": "2 / (5s + 1)"}}')
        self._dvs = tuple(dict.fromkeys(map(str, listed(dvs))))
        for name in self._dvs:
            if name not in inputs:
                raise InputError(f"dvs: {values.unknown(name, 'an input of the model', inputs)}")
        self._mvs = tuple(name for name in inputs if name not in self._dvs)
        self._unit_s = 1.0 if time_unit is None else checked(time_unit, "time_unit", time_unit_s)
        self._period_s = None if period is None else checked(period, "period", parse_duration)
        self._channels = self._parsed(has_unit=time_unit is not None)

    @classmethod
    @as_commands_compute()
    def from_control(
        cls,
        system: Any,
        delay: Any = 0,
        *,
        time_unit: str,
        cvs: str | Iterable[str] | None = None,
        mvs: str | Iterable[str] | None = None,
        dvs: str | Iterable[str] = (),
    ) -> "Model":
        """A python-control system, with the dead time that python-control cannot hold.

        Args:
            system: A continuous `tf` or `ss`, with any number of inputs and outputs.
            delay: The dead time in `time_unit`, or as text such as "3 s": one for all channels,
                or a matrix of shape (outputs, inputs).
            time_unit: The unit of time in which the system is written.
            cvs: A name for each output. By default the system's own, or else y, or y1, y2, ...
            mvs: A name for each input but the DVs. By default likewise, with u.
            dvs: Names for the system's last inputs, which are measured disturbances.

        >>> import control, steadyloop as sl
        >>> sl.Model.from_control(control.tf([1.7], [12, 1]), delay=3, time_unit="s").entries
        {'y': {'u': '1.7 exp(-3s) / (12s + 1)'}}
        """
        _systems.check_system(system)
        disturbances = listed(dvs)
        moved = system.input_labels[: max(system.ninputs - len(disturbances), 0)]
        outputs = _systems.default_names(system.output_labels, "y") if cvs is None else listed(cvs)
        inputs = (_systems.default_names(moved, "u") if mvs is None else listed(mvs)) + disturbances
        entries = _systems.entries_of_system(
            system,
            delay,
            checked(time_unit, "time_unit", time_unit_s),
            _one_each(outputs, system.noutputs, "cvs", "outputs"),
            _one_each(inputs, system.ninputs, "mvs and dvs", "inputs"),
        )
        return cls(entries, time_unit=time_unit, dvs=disturbances)

    @as_commands_compute()
    def to_control(self, period: Duration) -> Any:
        """The model as a discrete python-control `StateSpace`, exact for inputs that are held.

        Dead time is exact too, even a fraction of a period. The inputs are the MVs and then the
        DVs. `dt` is the period in the model's `time_unit`. As in a scan, a CV is read just before
        the inputs change, so D is zero, and a plain gain shows one period later.

        >>> import control, steadyloop as sl
        >>> model = sl.Model({"y": {"u": "2 exp(-1.5s) / s"}}, time_unit="s")
        >>> control.step_response(model.to_control(period="1 s"), 4).outputs.round(9).tolist()
        [0.0, 0.0, 1.0, 3.0, 5.0]
        """
        config = self._in_a_loop(self._entries, plain(period, "period"))
        assert config.model
        self._check_period(config.loop.spec.period_s)
        return _systems.sampled_system(config.model, config.loop.spec.period_s, self._unit_s)

    @property
    def entries(self) -> dict[str, dict[str, Any]]:
        """A copy of `{cv: {input: entry}}`."""
        return copy.deepcopy(self._entries)

    @property
    def time_unit(self) -> str:
        """The unit of the entries' times, and of a simulation's scores."""
        return time_unit_name(self._unit_s)

    @property
    def cvs(self) -> tuple[str, ...]:
        """The controlled variables."""
        return tuple(self._entries)

    @property
    def mvs(self) -> tuple[str, ...]:
        """The manipulated variables."""
        return self._mvs

    @property
    def dvs(self) -> tuple[str, ...]:
        """The measured disturbances."""
        return self._dvs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(frozenset(self._channels.items()))

    def __repr__(self) -> str:
        words = [repr(self._entries), f"time_unit={self.time_unit!r}"]
        if self._dvs:
            words.append(f"dvs={self._dvs!r}")
        if self._period_s:
            words.append(f"period={format_duration(self._period_s)!r}")
        return f"Model({', '.join(words)})"

    def _as_table(self) -> dict[str, Any]:
        return {"time_unit": self.time_unit, **self.entries}

    def _check_period(self, period_s: float) -> None:
        has_series = any(isinstance(each, PulseResponse) for each in self._channels.values())
        if has_series and self._period_s and self._period_s != period_s:
            own, other = format_duration(self._period_s), format_duration(period_s)
            raise InputError(
                f"period: the model's series have a term every {own}, not every {other}; "
                "use that period, or make the series anew"
            )

    def _parsed(self, has_unit: bool) -> dict[tuple[str, str], Channel]:
        """Transfer functions are parsed here, since a loop's checks of them need its period."""
        channels, problems, others = {}, [], self.entries
        for cv, row in self._entries.items():
            for name, entry in row.items():
                if not isinstance(entry, str):
                    continue
                others[cv][name] = "0"
                try:
                    channels[cv, name] = parse_transfer(entry, self._unit_s)
                except ValueError as error:
                    problems.append(f"model.{cv}.{name}: {error}")
                if "s" in entry.lower() and not has_unit:
                    problems.append('time_unit: missing; give "s" or "min", the unit of its times')
        try:
            rest = self._in_a_loop(others, format_duration(self._period_s or 1.0, 1.0, 15)).model
        except InputError as error:
            problems += error.problems
        if problems:
            raise InputError(*dict.fromkeys(problems))
        assert rest
        return {**entries_of(rest), **channels}

    def _in_a_loop(self, entries: Mapping[str, Any], period: Any) -> LoopConfig:
        """The plainest loop that holds these entries, so that a configuration's checks apply."""
        definition = {
            "period": period,
            "cv": {name: {"range": [0, 1]} for name in self.cvs},
            "mv": {name: {"limits": [0, 1]} for name in self._mvs + self._dvs},
            "model": {"time_unit": self.time_unit, **entries},
        }
        try:
            return build_loop("model", definition)
        except InputError as error:
            raise InputError(*(p.removeprefix("loop.model.") for p in error.problems)) from None

    def _report(self) -> Report:
        report, inputs = Report(f"Model, with times in {self.time_unit}"), self._mvs + self._dvs
        header = ["CV", *(f"MV {n}" for n in self._mvs), *(f"DV {n}" for n in self._dvs)]
        rows = self._entries.items()
        report.table(header, ([cv, *(_shown(row[name]) for name in inputs)] for cv, row in rows))
        report.plot(self._plot())
        return report

    def _plot(self) -> Plot:
        horizon_s = 1.5 * max(map(settling_time_s, self._channels.values())) or 10 * self._unit_s
        panels = []
        for (cv, name), channel in list(self._channels.items())[:MAX_PANELS]:
            is_series = isinstance(channel, PulseResponse)
            step_s = (self._period_s or 1.0) if is_series else horizon_s / _PLOTTED_STEPS
            count = len(channel.terms) if isinstance(channel, PulseResponse) else _PLOTTED_STEPS
            steps = np.append(0.0, step_response(channel, step_s, count))
            if is_series and not self._period_s:
                title, time = f"{name} to {cv}, by periods", np.arange(count + 1.0)
            else:
                title, time = f"{name} to {cv}", np.arange(count + 1) * step_s / self._unit_s
            panels.append(Panel(title, [Series("unit step response", time, steps)]))
        return Plot(panels, f"time, {self.time_unit}", min(len(self._mvs + self._dvs), 3))


def model_of_table(
    data: Mapping[str, Any],
    cvs: Sequence[str],
    mvs: Sequence[str],
    dvs: Sequence[str],
    period_s: float,
) -> Model:
    """From a valid `[loop.NAME.model]`, in which a quoted "cv.input" is one key."""
    entries = {
        cv: {n: data[f"{cv}.{n}"] if f"{cv}.{n}" in data else data[cv][n] for n in (*mvs, *dvs)}
        for cv in cvs
    }
    has_series = any(isinstance(entry, dict) for row in entries.values() for entry in row.values())
    period = format_duration(period_s, 1.0, 15) if has_series else None
    return Model(entries, time_unit=data.get("time_unit"), dvs=dvs, period=period)


def _one_each(names: Sequence[Any], count: int, where: str, what: str) -> list[str]:
    for name in names:
        if not isinstance(name, str):
            raise wrong_type(where, "names", name)
    if not len(set(names)) == len(names) == count:
        raise InputError(
            f"{where}: the system has {count} {what}; give each a name of its own, not {names}"
        )
    return list(map(str, names))


def _shown(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    ((kind, terms),) = entry.items()
    return f"a {kind.replace('_', ' ')} of {len(terms)} terms"
