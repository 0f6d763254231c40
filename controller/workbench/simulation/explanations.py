"""What an offline loop says of its moves: at one scan, and as series over a run."""

import sys
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from controller.loop.explanation import Target, targets_of
from controller.loop.outlook import basis_of
from controller.workbench.simulation.offline_loops import Member


class Explanation(NamedTuple):
    """The operator tags of the same names; the dictionaries are by signal. Each value is of one
    scan, or else an array with an entry for every scan. What a loop lacks is empty, or None."""

    target: dict[str, Any]
    constraint: dict[str, Any]
    shadow_price: dict[str, Any]
    why: dict[str, Any]
    estimate: dict[str, Any]
    cost_rate: Any = None
    yielding: Any = None

    def columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for field, value in self._asdict().items():
            if isinstance(value, dict):
                columns |= {f"{name}.{field}": each for name, each in value.items()}
            elif value is not None:
                columns[field] = value
        return columns


def explanation_of(member: Member, with_targets: bool) -> Explanation:
    """Of its last scan."""
    spec, result = member.spec, member.result
    estimate = {dv.name: result.estimate_of(k) for k, dv in enumerate(spec.dvs) if not dv.measured}
    if not with_targets:
        return Explanation({}, {}, {}, {}, estimate)
    cvs, mvs, _ = spec.names
    steady = member.loop.outlook.steady_state(basis_of(member.state), member.inputs, result)
    targets: dict[str, Target] = targets_of(cvs, mvs, result, steady)
    return Explanation(
        target={name: each.target for name, each in targets.items()},
        constraint={name: each.constraint for name, each in targets.items()},
        shadow_price={name: each.shadow_price for name, each in targets.items()},
        why={name: sys.intern(targets[name].why) for name in mvs},  # a long run repeats them
        estimate=estimate,
        cost_rate=result.cost_rate,
        yielding=", ".join(steady.yielding) if steady else "",
    )


class Explanations:
    """Collects what the journal would hold of each scan."""

    def __init__(self, member: Member, scans: int) -> None:
        self._member, self._scans = member, scans
        self._by_signal: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
        self._of_loop: dict[str, np.ndarray] = {}

    def record(self, scan: int) -> None:
        outlook = self._member.loop.outlook
        if not outlook.adds_to_results:
            return
        for field, value in explanation_of(self._member, outlook.has_targets)._asdict().items():
            if isinstance(value, dict):
                for name, each in value.items():
                    self._put(self._by_signal[field], name, scan, each)
            elif value is not None:
                self._put(self._of_loop, field, scan, value)

    def series(self) -> Explanation:
        by_signal = (self._by_signal[field] for field in Explanation._fields[:5])
        return Explanation._make((*by_signal, *map(self._of_loop.get, Explanation._fields[5:])))

    def _put(self, series: dict[str, np.ndarray], name: str, scan: int, value: float | str) -> None:
        if not scan:
            series[name] = np.empty(self._scans, dtype=object if isinstance(value, str) else float)
        series[name][scan] = value
