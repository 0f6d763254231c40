"""A loop's review, as `check` prints it."""

import math
from collections.abc import Iterator, Sequence
from textwrap import indent
from typing import Any

from controller.cli.terminal import columns
from controller.config.operating_point import plain_at
from controller.config.settings import LoopConfig
from controller.config.tuning import law_text
from controller.config.units import format_duration

_MOST_ZEROS = 6
_MOST_NAMES = 5


def review_text(names: Sequence[str], config: LoopConfig, data: dict[str, Any]) -> str:
    """`names` are the loops that have this same design."""
    who = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        who += f" and {len(names) - _MOST_NAMES} more"
    signals = "; ".join(
        f"{kind[:2].upper()} {', '.join(data[kind])}"
        for kind in ("cvs", "mvs", "dvs")
        if data[kind]
    )
    lines = [f"Loop {who}: every {format_duration(data['period_s'])}; {signals}"]
    for title, body in _sections(config, data):
        lines += ["", f"  {title}", indent(body, "    ")]
    return "\n".join(lines)


def _sections(config: LoopConfig, data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "calculated" in data:
        yield "Calculated signals", columns(data["calculated"].items())
    if "transforms" in data:
        curves = ((name, _curve(spelling)) for name, spelling in data["transforms"].items())
        yield "Transforms: the model runs between these values", columns(curves)
    if "schedule" in data:
        yield from _schedule(config, data)
        return
    if "model" in data:
        yield f"Model, with times in {data['time_unit']}", columns(data["model"].items())
        yield "Delays, in whole periods", _delays(data)
        yield "Zeros of the sampled model", "\n".join(_zeros(data, config.time_unit_s))
        if len(data["cvs"] + data["mvs"]) > 2:
            yield "Relative gain array", _relative_gains(data)
    if "law" in data:
        yield "Law, with every default worked out", law_text(config)
        yield "On its own model", columns(_margins(data, config.time_unit_s))


def _curve(spelling: Any) -> str:
    if isinstance(spelling, dict):
        return "logit, on a scale of {:g} to {:g}".format(*spelling["logit"])
    if isinstance(spelling, list):
        (_, first), (_, last) = spelling[0], spelling[-1]
        return f"a table of {len(spelling)} points, from {first:g} to {last:g}"
    return str(spelling)


def _schedule(config: LoopConfig, data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    on, points = data["schedule"]["on"], data["schedule"]["points"]
    for point in points:
        title = f"At {on} = {point['at']:g}"
        yield f"{title}: model, with times in {data['time_unit']}", columns(point["model"].items())
        if "law" in point:
            law = law_text(plain_at(config, point["at"]))
            yield f"{title}: law, with every default worked out", law
    if "law" in data:
        rows: list[tuple[str, ...]] = [(on, "", "stability", "Ms", "gain margin", "delay margin")]
        for place in sorted(points + data["schedule"]["between"], key=lambda place: place["at"]):
            found = dict(_margins(place, config.time_unit_s))
            kind = "point" if place in points else "worst between"
            figures = (found.get(name, "-").partition(";")[0] for name in rows[0][2:])
            rows.append((f"{place['at']:.4g}", kind, *figures))
        designs = data["schedule"]["designs"]
        yield f"On its own models, with {designs} design{'s' * (designs != 1)}", columns(rows)


def _matrix(data: dict[str, Any], rows: list[list[float]]) -> str:
    cells = ([round(x, 6) + 0.0 if math.isfinite(x) else "-" for x in row] for row in rows)
    body = ([cv, *row] for cv, row in zip(data["cvs"], cells, strict=True))
    return columns([["", *data["mvs"]], *body])


def _delays(data: dict[str, Any]) -> str:
    text = _matrix(data, data["delays"])
    if data["output_delays"] and len(data["cvs"]) > 1:
        least = ", ".join(map("{} {}".format, data["cvs"], data["output_delays"]))
        balance = f"imbalance {data['imbalance']}" if data["imbalance"] else "balanced"
        text += f"\nwhen decoupled: {least}; {balance}"
    return text


def _relative_gains(data: dict[str, Any]) -> str:
    if data["relative_gains"] is None:
        return "none: the gains are singular"
    condition = f"condition number {data['condition_number']:.3g}, with signals scaled by span"
    return f"{_matrix(data, data['relative_gains'])}\n{condition}"


def _zeros(data: dict[str, Any], unit_s: float) -> Iterator[str]:
    if data["zeros"] is None:
        yield "not computed: the model is not square, is singular or is too large"
    elif not data["zeros"]:
        yield "none"
    else:
        zeros = sorted((complex(*zero) for zero in data["zeros"]), key=abs, reverse=True)
        words = [
            f"{z.real:.4g} +/- {z.imag:.4g}j" if z.imag > 1e-9 else f"{z.real:.4g}"
            for z in zeros
            if z.imag > -1e-9
        ]
        yield ", ".join(words[:_MOST_ZEROS]) + (", and smaller" if words[_MOST_ZEROS:] else "")
        outside = sum(abs(z) > 1 for z in zeros)
        yield f"{outside or 'none'} outside the unit circle" + ": no stable inverse" * bool(outside)
    for response in data["inverse_responses"]:
        period_s = response["drops_out_at_s"]
        fate = (
            f"drops out at periods above {format_duration(period_s, unit_s, 4)}"
            if period_s
            else "no period hides"
        )
        yield f"{response['cv']}.{response['mv']} has an inverse response, which {fate}"


def _margins(data: dict[str, Any], unit_s: float) -> Iterator[tuple[str, str]]:
    verdict = "stable" if data["stable"] else "UNSTABLE"
    yield "stability", f"{verdict}; the largest pole is {data['largest_pole']:.4f}"
    if not data["stable"]:
        return
    yield "Ms", f"{data['peak_sensitivity']:.2f}"
    rise, fall = data["gain_margin"], data["gain_reduction_margin"]
    gain = f"{rise:.3g}" if math.isfinite(rise) else "unlimited"
    yield "gain margin", gain + (f"; the gain may fall to {fall:.2g} times" if fall else "")
    if weakest := data["weakest_channel"]:
        channel = f"{weakest['cv']}.{weakest['mv']}"
        yield "weakest channel", f"{channel}, unstable at {weakest['factor']:.3g} times its gain"
    delay_s = data["delay_margin_s"]
    finite = math.isfinite(delay_s)
    yield "delay margin", format_duration(delay_s, unit_s, 3) if finite else "unlimited"
