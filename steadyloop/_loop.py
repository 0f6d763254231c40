"""A loop, built in Python or loaded from a configuration."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from controller.config import values
from controller.config.load import load_loops
from controller.config.loops import build_loop
from controller.config.operating_point import plain_at, with_laws
from controller.config.settings import LoopConfig
from controller.config.toml_file import toml_text
from controller.config.tuning import toml_value, tuning_values
from controller.errors import InputError
from controller.text import json_data, write_text
from controller.workbench.drafts import loops_of_draft, text_with_keys
from controller.workbench.report import Report
from controller.workbench.review import review
from controller.workbench.simulation.trials import Design, design_of
from controller.workbench.tuning.law_table import text_with_law
from steadyloop._controller import Controller
from steadyloop._libraries import as_commands_compute
from steadyloop._model import Model, model_of_table
from steadyloop._notebook import fragment
from steadyloop._values import Duration, PathLike, checked, listed, path_of, table, wrong_type

Signals = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class _File:
    path: Path
    text: str  # with any changes that were made since it was read


class Loop:
    """A model, its signals and a control law, at one period. It cannot be changed; see `replace`.

    The arguments are the keys of a configuration's `[loop.NAME]` table, with the same units and
    checks. Tuples, numpy values and `timedelta` serve too, and a key set to None is left out.

    Args:
        model: The plant's model.
        period: The time between scans, such as "1 s".
        cv: The keys of each CV by its name. `range`, in engineering units, is required.
        mv: Likewise for each MV. `limits` is required.
        dv: Likewise for each DV. By default the model's DVs, with no keys.
        law: The law's keys, or just its type. `tune` chooses one if there is none.
        schedule: `on`, a signal's name, and `point`, a list of dictionaries with `at`, `model` and
            perhaps `law`. With it the loop needs no `model`.
        name: The loop's name, in messages and in `to_toml`.
        **keys: Any other key of a loop, such as `on_bad_measurement`.

    >>> import steadyloop as sl
    >>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
    >>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
    ...                mv={"u": {"limits": (0, 80)}}, law={"type": "imc"})
    >>> loop.check()["stable"]
    True
    >>> loop.replace(mv={"u": {"max_rate": "2 per s"}}).definition["mv"]
    {'u': {'limits': [0, 80], 'max_rate': '2 per s'}}
    >>> loop.to_toml().splitlines()[2:4]
    ['[loop.main]', 'period = "1 s"']
    """

    @as_commands_compute()
    def __init__(
        self,
        model: Model | None = None,
        *,
        period: Duration,
        cv: Signals,
        mv: Signals,
        dv: Signals | None = None,
        law: Mapping[str, Any] | str | None = None,
        schedule: Mapping[str, Any] | None = None,
        name: str = "main",
        **keys: Any,
    ) -> None:
        name = checked(name, "name", lambda value: values.name(values.text(value)))
        if dv is None and (models := _models_in(model, schedule)):
            moved = table(mv, f"loop.{name}.mv")
            dv = {each: {} for each in models[0].dvs if each not in moved} or None
        given = {"period": period, **keys, "cv": cv, "mv": mv, "dv": dv, "model": model, "law": law}
        given["schedule"] = schedule
        self._name = name
        self._loops: Mapping[str, LoopConfig] = {name: _alone(_built(name, given, model))}
        self._file: _File | None = None

    @as_commands_compute()
    def replace(self, **keys: Any) -> "Loop":
        """A copy with other keys. `model` and `law` are replaced whole; in other tables, only the
        keys given change. None removes a key.
        """
        name, was = self._name, self._config.definition
        whole = {key: keys[key] for key in ("model", "law") if key in keys}
        config = _built(name, _merged(was, keys) | whole, keys.get("model", self.model))
        if not self._file:
            return _loop_of(name, {name: _alone(config)}, None)
        path, text = self._file.path, self._file.text
        changes = {key: config.definition.get(key) for key in keys}
        if changes.get("law"):
            text = text_with_law(text, str(path), name, config.definition["law"])
            del changes["law"]
        text = text_with_keys(text, path, name, changes)
        return _loop_of(name, loops_of_draft(text, path), _File(path, text))

    def _with_laws(self, own: Mapping[str, Any], points: Sequence[Mapping[str, Any]]) -> "Loop":
        name = self._name
        if not self._file:
            config = _built(name, with_laws(self._config.definition, own, points), self.model)
            return _loop_of(name, {name: config}, None)
        path = self._file.path
        text = text_with_law(self._file.text, str(path), name, own, points)
        return _loop_of(name, loops_of_draft(text, path), _File(path, text))

    @as_commands_compute()
    def at(self, value: float) -> "Loop":
        """A scheduled loop as a plain one, with the model and the law's keys that hold at this
        value of its signal. A loop without a schedule is the same at every value.
        """
        config = plain_at(self._config, checked(value, "value", values.number))
        return _loop_of(self._name, {**self._loops, self._name: config}, None)

    def to_toml(self, path: PathLike | None = None) -> str:
        """The text of a configuration, which is also written to `path` if one is given.

        For a loaded loop it is the whole file, with its comments, plants and other loops. Relative
        paths in it start from the file's folder, so save it beside the original. `run` and `check`
        need a station, a plant and tags, which a loop built in Python lacks.
        """
        document = {"version": 1, "loop": {self._name: self.definition}}
        text = self._file.text if self._file else tomlkit.dumps(document)
        if path is not None:
            write_text(path_of(path, "path"), text)
        return text

    @as_commands_compute()
    def check(self) -> dict[str, Any]:
        """The loop's entry in `steadyloop check --json`: its model as understood, its margins and
        its warnings. Under "refusal" is why `run` would not accept the design, or None.
        """
        data: dict[str, Any] = json_data(review(self._config))
        return data

    def controller(
        self, mv: Mapping[str, float] | None = None, *, inner_loops: bool = True
    ) -> Controller:
        """The loop in auto, to be stepped against a plant of your own. See `Controller`.

        Args:
            mv: Where each MV stands at the start, in engineering units. By default, as in
                `simulate`, halfway between its limits.
            inner_loops: Whether a cascade's inner loops run too.
        """
        loops = self._design().loops
        return Controller(loops if inner_loops else loops[:1], mv)

    @property
    def name(self) -> str:
        """As in `[loop.NAME]`."""
        return self._name

    @property
    def period_s(self) -> float:
        """The time between scans, in seconds."""
        return self._config.loop.spec.period_s

    @property
    def model(self) -> Model | None:
        """None if the plant has not been identified yet, or if only a schedule has models."""
        model, data = self._config.model, self._config.definition.get("model")
        if not (model and data):
            return None
        return model_of_table(data, model.cvs, model.mvs, model.dvs, self.period_s)

    @property
    def law(self) -> dict[str, Any] | None:
        """The law's keys, with every default worked out; a schedule's are its middle point's."""
        config = self._config
        if not config.loop.law:
            return None
        return {"type": config.law_type, **tuning_values(config.loop.law, config.time_unit_s)}

    @property
    def definition(self) -> dict[str, Any]:
        """A copy of the loop's table, with the keys as they were given."""
        return copy.deepcopy(dict(self._config.definition))

    @property
    def _config(self) -> LoopConfig:
        return self._loops[self._name]

    def _design(self, label: str | None = None, needs_law: bool = True) -> Design:
        label = label or self._name
        source = str(self._file.path) if self._file else label
        return design_of(label, source, self._loops, self._name, needs_law)

    def __repr__(self) -> str:
        spec, law = self._config.loop.spec, self._config.law_type or "no law"
        cvs, mvs = (", ".join(signal.name for signal in kind) for kind in (spec.cvs, spec.mvs))
        return f"<Loop {self._name}: {cvs} by {mvs}, {law}, every {self.period_s:g} s>"

    def _repr_html_(self) -> str:
        report, checks = Report(repr(self).strip("<>")), self.check()
        for warning in filter(None, [checks["refusal"], *checks["warnings"]]):
            report.warning(warning)
        definition = self._config.definition
        signals = [
            (kind.upper(), name, ", ".join(f"{key} = {value}" for key, value in keys.items()))
            for kind in ("cv", "mv", "dv")
            for name, keys in definition.get(kind, {}).items()
        ]
        report.table(("kind", "signal", "keys"), signals)
        if "model" in checks:
            report.table(("channel", f"model, in {checks['time_unit']}"), checks["model"].items())
        if "law" in checks:
            report.table(
                ("law's key", "value"), [(k, toml_value(v)) for k, v in checks["law"].items()]
            )
        figures = {
            "Ms": "peak_sensitivity",
            "gain margin": "gain_margin",
            "delay margin, s": "delay_margin_s",
        }
        if "peak_sensitivity" in checks:
            report.table(list(figures), [[checks[key] or "no bound" for key in figures.values()]])
        return fragment(report)


@dataclass(frozen=True)
class Configuration:
    """What `load` returns.

    Attributes:
        path: The file.
        loops: Its loops by name. A cascade's master brings its inner loops to whatever runs it.
    """

    path: Path
    loops: Mapping[str, Loop]


@as_commands_compute()
def load(path: PathLike) -> Configuration:
    """Read and check a configuration file. It needs no station, plant or tags.

    >>> import pathlib, tempfile, steadyloop as sl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "plant.toml")
    ...     _ = path.write_text('''[loop.dryer]
    ...         period = "5 s"
    ...         cv.Moisture = { range = [0, 25] }
    ...         mv.Air = { limits = [90, 160] }''')
    ...     sl.load(path).loops
    {'dryer': <Loop dryer: Moisture by Air, no law, every 5 s>}
    """
    path = path_of(path, "path")
    loops = load_loops(path)
    file = _File(path, toml_text(path))
    return Configuration(path, {name: _loop_of(name, loops, file) for name in loops})


def as_loop(value: object) -> Loop:
    if not isinstance(value, Loop):
        raise wrong_type("loop", 'a Loop, such as load("plant.toml").loops["NAME"]', value)
    return value


def _loop_of(name: str, loops: Mapping[str, LoopConfig], file: _File | None) -> Loop:
    loop = Loop.__new__(Loop)
    loop._name, loop._loops, loop._file = name, loops, file
    return loop


def _built(name: str, given: Mapping[str, Any], model: object) -> LoopConfig:
    if not isinstance(model, Model | Mapping | None):
        raise wrong_type("model", "a Model, such as Model.from_control makes", model)
    definition = table(given, f"loop.{name}")
    if isinstance(law := definition.get("law"), str):
        definition["law"] = {"type": law}
    config = build_loop(name, definition, changed=False)
    for each in _models_in(model, given.get("schedule")):
        each._check_period(config.loop.spec.period_s)
    return config


def _models_in(model: object, schedule: object) -> list[Model]:
    """Those given as objects. Whatever is misshapen is left to the configuration's checks."""
    points = listed(schedule.get("point")) if isinstance(schedule, Mapping) else []
    found = [model, *(point.get("model") for point in points if isinstance(point, Mapping))]
    return [each for each in found if isinstance(each, Model)]


def _alone(config: LoopConfig) -> LoopConfig:
    """Refuses what a file that held only this loop could not have."""
    if config.name == "Station":
        raise InputError("name: the service's own tags use the name Station; choose another")
    for mv in config.loop.spec.mvs:
        if mv.cascade:
            raise InputError(
                f"loop.{config.name}.mv.{mv.name}.cascade: needs its inner loop; put both loops "
                "in one file, and load that"
            )
    return config


def _merged(was: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(was)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(was.get(key), Mapping)
        merged[key] = _merged(was[key], value) if both_tables else value
    return merged
