"""Signals that are calculated from several readings. Each input is checked as a signal is."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from controller.loop.inputs import GOOD, Reading, ScanInputs, is_forced, is_good
from controller.loop.signals import Signal, check
from controller.loop.spec import Calculation, LoopSpec, SignalSpec

# What is known of each input, under the names of its signal and of itself.
Sources: TypeAlias = tuple[tuple[str, str, Signal], ...]


def reading_of(calculation: Calculation, readings: Sequence[Reading]) -> Reading:
    """The value as a server would report it, with its worst input's status. It is for people: a
    loop calculates its own, from inputs that have passed their checks."""
    value = calculation.expression([reading.value for reading in readings])
    statuses = [reading.status for reading in readings if not is_good(reading.status)]
    statuses.sort(key=lambda status: not status.startswith("Bad"))
    if math.isnan(value):
        statuses.append("BadOutOfRange")
    statuses += (
        reading.status
        for spec, reading in zip(calculation.inputs, readings, strict=True)
        if is_forced(reading.status) and not spec.constant
    )
    return Reading(value, statuses[0] if statuses else GOOD)


def calculate(
    spec: LoopSpec, was: Sequence[Signal], sources: Sources, inputs: ScanInputs
) -> tuple[Mapping[str, Signal], Sources]:
    """The calculated signals by name, and their inputs. `was` holds the CVs and then the DVs."""
    ticks, known = inputs.missed + 1, {(signal, name): last for signal, name, last in sources}
    signals = [(s, last) for s, last in zip(spec.cvs + spec.dvs, was, strict=True) if s.calculation]
    found, now = {}, []
    for (signal, last), readings in zip(signals, inputs.sources, strict=True):
        assert signal.calculation
        if not readings:  # a simulation gives the value itself
            continue
        checked = []
        for source, reading in zip(signal.calculation.inputs, readings, strict=True):
            before = known.get((signal.name, source.name), Signal())
            checked.append(check(source, before, reading, ticks, inputs.fault))
            now.append((signal.name, source.name, checked[-1]))
        found[signal.name] = _signal(signal, last, checked, readings, ticks, inputs.fault)
    return found, tuple(now)


def _signal(
    spec: SignalSpec,
    was: Signal,
    sources: Sequence[Signal],
    readings: Sequence[Reading],
    ticks: int,
    fault: str,
) -> Signal:
    assert spec.calculation
    expression, inputs = spec.calculation
    for source, signal in zip(inputs, sources, strict=True):
        if signal.fault and not fault:
            fault = f"has a bad input: {source.name} {signal.fault}"
    values = [signal.value for signal in sources]
    reading = Reading(expression(values), GOOD, was.stamp + 1)
    if math.isnan(reading.value) and not fault:
        given = ", ".join(map("{} = {:g}".format, expression.inputs, values))
        fault = f"is not a finite number, with {given}"
    if spec.update_ticks and not math.isnan(was.value):
        # A flow that changes at every scan must not make an analyser's old sample look new.
        renewed = all(
            source.constant or (signal.age < was.stamp_for + ticks and is_good(read.status))
            for source, signal, read in zip(inputs, sources, readings, strict=True)
        )
        reading = reading if renewed else Reading(was.raw, GOOD, was.stamp)
    return check(spec, was, reading, ticks, fault)
