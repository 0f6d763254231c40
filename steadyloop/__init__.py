"""Model-based control from Python: identify a model, build a loop, tune it and try it.

The functions are those behind the commands of the same names, and give the same numbers. Nothing
prints or exits. Bad input raises `InputError`, with the message that the command would show.

>>> import steadyloop as sl
>>> model = sl.Model({"y": {"u": "1.7 exp(-3s) / (12s + 1)"}}, time_unit="s")
>>> loop = sl.Loop(model, period="1 s", cv={"y": {"range": (0, 100), "setpoint": 70}},
...                mv={"u": {"limits": (0, 80)}}, law={"type": "imc"})
>>> sl.simulate(loop).left_auto_s is None
True
"""

import importlib
import typing

from controller.errors import InputError, SteadyloopError

if typing.TYPE_CHECKING:
    from steadyloop._assess import Assessment, assess
    from steadyloop._controller import Controller
    from steadyloop._identify import Identification, identify
    from steadyloop._loop import Configuration, Loop, load
    from steadyloop._model import Model
    from steadyloop._refit import Refit, refit
    from steadyloop._simulate import Comparison, Run, compare, simulate
    from steadyloop._tune import Tuning, tune

__all__ = [
    "Assessment",
    "Comparison",
    "Configuration",
    "Controller",
    "Identification",
    "InputError",
    "Loop",
    "Model",
    "Refit",
    "Run",
    "SteadyloopError",
    "Tuning",
    "assess",
    "compare",
    "identify",
    "load",
    "refit",
    "simulate",
    "tune",
]

# numpy and scipy take most of a second to load, so each module waits until it is used.
_MODULES = {
    "_assess": ("Assessment", "assess"),
    "_controller": ("Controller",),
    "_identify": ("Identification", "identify"),
    "_loop": ("Configuration", "Loop", "load"),
    "_model": ("Model",),
    "_refit": ("Refit", "refit"),
    "_simulate": ("Comparison", "Run", "compare", "simulate"),
    "_tune": ("Tuning", "tune"),
}

if not typing.TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
