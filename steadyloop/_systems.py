"""To and from python-control."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from controller.config import values
from controller.config.units import parse_duration
from controller.errors import InputError
from controller.models.recursion import Recursion
from controller.models.transfer import Array, Model
from steadyloop._libraries import extra
from steadyloop._state_space import transfer_of, without_rounding
from steadyloop._values import checked, plain, wrong_type

MAX_STATES = 6000  # the matrices are dense


def sampled_system(model: Model, period_s: float, unit_s: float) -> Any:
    control = extra("control", "to_control")
    rows = [mvs + dvs for mvs, dvs in zip(model.from_mv, model.from_dv, strict=True)]
    recursion = Recursion.of(rows, period_s)
    if (size := recursion.size) > MAX_STATES:
        raise InputError(
            f"period: the dead times would take {size:,} states, and the limit is "
            f"{MAX_STATES:,}; lengthen the period"
        )
    operators = recursion.transition, recursion.readout
    ab, c = (matrix.toarray() if sparse.issparse(matrix) else matrix for matrix in operators)
    inputs, outputs = [*model.mvs, *model.dvs], list(model.cvs)
    d = np.zeros((len(outputs), len(inputs)))
    return control.ss(
        ab[:, :size], ab[:, size:], c, d, period_s / unit_s, inputs=inputs, outputs=outputs
    )


def check_system(system: Any) -> None:
    control = extra("control", "from_control")
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise wrong_type("system", "python-control's tf or ss", system)
    if not system.isctime():
        raise InputError(
            "system: is discrete; give the continuous one, which each loop samples at its period"
        )


def default_names(labels: Sequence[str], letter: str) -> list[str]:
    """The system's own if it was given any; python-control's y[0] is not a valid name here."""
    if not any("[" in label for label in labels):
        return list(labels)
    return [letter] if len(labels) == 1 else [f"{letter}{n + 1}" for n in range(len(labels))]


def entries_of_system(
    system: Any, delay: Any, unit_s: float, cvs: Sequence[str], inputs: Sequence[str]
) -> dict[str, dict[str, str]]:
    delays = _delays(delay, (len(cvs), len(inputs)), unit_s)
    entries: dict[str, dict[str, str]] = {cv: {} for cv in cvs}
    for (i, j), dead_time in np.ndenumerate(delays):
        try:
            entries[cvs[i]][inputs[j]] = _text(*_polynomials(system, i, j), float(dead_time))
        except ValueError as error:
            raise InputError(f"system: {cvs[i]}.{inputs[j]}: {error}") from None
    return entries


def _delays(delay: Any, shape: tuple[int, int], unit_s: float) -> Array:
    def dead_time(value: Any) -> float:
        return parse_duration(value) / unit_s if isinstance(value, str) else values.number(value, 0)

    given = np.array(
        plain(delay.to_numpy() if hasattr(delay, "columns") else delay, "delay"), dtype=object
    )
    if given.ndim == 1 and 1 in shape and given.size == max(shape):
        given = given.reshape(shape)
    if given.shape not in ((), shape):
        raise InputError(
            f"delay: has the shape {given.shape}; give one number, or a matrix of shape {shape} "
            "with a row for each output"
        )
    each = [checked(value, "delay", dead_time) for value in np.broadcast_to(given, shape).flat]
    return np.reshape(each, shape)


def _polynomials(system: Any, i: int, j: int) -> tuple[Array, Array]:
    if not hasattr(system, "A"):
        return without_rounding(_real(system.num[i][j]), _real(system.den[i][j]))
    a, b, c, d = map(_real, (system.A, system.B, system.C, system.D))
    return transfer_of(a, b[:, j], c[i], float(d[i, j]))


def _real(numbers: Any) -> Array:
    if np.iscomplex(numbers).any() or not np.isfinite(numbers).all():
        raise ValueError("has a number that is complex or not finite; check the system")
    return np.asarray(np.real(numbers), dtype=float)


def _text(num: Array, den: Array, delay: float) -> str:
    """With every digit, so that it reads back as the same numbers."""
    if not num.any():
        return "0"
    words = [_polynomial(num)]
    if delay:
        words.append(f"exp(-{_term(delay, 1)})")
    if den.tolist() != [1.0]:
        words.append(f"/ {_polynomial(den)}")
    return " ".join(words)


def _polynomial(coefficients: Array) -> str:
    text = " + ".join(_terms(coefficients)).replace("+ -", "- ")
    return f"({text})" if "s" in text else text


def _terms(coefficients: Array) -> Iterator[str]:
    for power, coefficient in reversed(list(enumerate(reversed(coefficients.tolist())))):
        if coefficient:
            yield _term(coefficient, power)


def _term(coefficient: float, power: int) -> str:
    digits = repr(coefficient).removesuffix(".0")
    if not power:
        return digits
    # 1e-05s would read as a dead time.
    factor = f"{digits} * " if "e" in digits else "" if digits == "1" else digits
    return f"{factor}s^{power}" if power > 1 else f"{factor}s"
