"""The cost of one whole step of a DMC loop, beside a peer that must make the same moves."""

import time
from typing import NamedTuple, Protocol

import numpy as np

from benchmarks.peers.bare_dmc import BareDmc
from benchmarks.problems import WOOD_BERRY, Problem, coupled
from benchmarks.report import Row, Unsound, ms, verdict
from controller.config.loops import build_loop
from controller.loop.inputs import Action, Command, Reading, ScanInputs, Written
from controller.loop.loop import Loop
from controller.models.transfer import Array

SETPOINT_EVERY = 25  # scans
PLANT_GAIN, NOISE = 1.1, 0.01  # so that feedback has work to do
SAME_MOVES = 1e-4  # of the MVs' span; IPOPT stops a little inside a limit


class Peer(Protocol):
    def restart(self) -> None: ...

    def step(self, cv: Array, mv: Array, setpoint: Array) -> Array:
        """The next MVs, given those in force over the period just ended."""


class Scan(NamedTuple):
    inputs: ScanInputs
    signals: tuple[Array, Array, Array]  # the same, as a peer takes them
    output: Array
    at_limit: bool


class Race(NamedTuple):
    ours: Array  # CPU seconds for each step: its median over the rounds
    theirs: Array
    difference: float  # the largest between any two moves, as a share of the span
    at_limit: float  # the share of steps that wrote an MV at a limit

    @property
    def likeness(self) -> str:
        return f"{self.at_limit:.0%} of steps at a limit; moves agree to {self.difference:.0e}"


def small_dmc(quick: bool) -> list[Row]:
    try:
        from benchmarks.peers.dompc import DoMpc
    except ImportError:
        raise Unsound("do-mpc is missing; `make bench` installs it") from None
    found = race(WOOD_BERRY, DoMpc(WOOD_BERRY), 50 if quick else 200, 3)
    ours, theirs = found.ours.mean(), found.theirs.mean()
    return [
        Row(
            f"A whole loop step of DMC on Wood-Berry, mean ({found.likeness})",
            ms(ours),
            f"do-mpc: {ms(theirs)}",
            "50 times faster",
            verdict(theirs >= 50 * ours, f"{theirs / ours:.0f} times"),
        )
    ]


def large_dmc(quick: bool) -> list[Row]:
    problem = coupled(30)
    found = race(problem, BareDmc(problem), 100 if quick else 300, 3 if quick else 7)
    ours, theirs = np.percentile([found.ours, found.theirs], 99, axis=1)
    return [
        Row(
            f"A whole loop step of DMC at 30x30, 99th percentile ({found.likeness})",
            ms(ours),
            f"bare numpy and DAQP: {ms(theirs)}",
            "less than its cost",
            verdict(ours < theirs, f"{ours / theirs:.2f} times"),
        )
    ]


def race(problem: Problem, peer: Peer, scans: int, rounds: int) -> Race:
    """Each in turn is given the readings of one closed-loop run."""
    loop = build_loop("bench", problem.loop()).loop
    run = closed_loop(problem, loop, scans)
    ours, theirs, difference = np.zeros((rounds, scans)), np.zeros((rounds, scans)), 0.0
    for turn in range(rounds):
        state = loop.initial_state()
        for k, scan in enumerate(run):
            began = time.process_time()
            state, _ = loop.step(state, scan.inputs)
            ours[turn, k] = time.process_time() - began
        peer.restart()
        for k, scan in enumerate(run):
            began = time.process_time()
            output = peer.step(*scan.signals)
            theirs[turn, k] = time.process_time() - began
            gap = np.abs(output - scan.output).max() / (2 * problem.limit)
            if not gap <= SAME_MOVES:
                raise Unsound(f"the moves differ by {gap:.1e} of the span at step {k}")
            difference = max(difference, gap)
    at_limit = sum(scan.at_limit for scan in run) / scans
    return Race(np.median(ours, axis=0), np.median(theirs, axis=0), difference, at_limit)


def closed_loop(problem: Problem, loop: Loop, scans: int) -> list[Scan]:
    """Setpoints jump about, sometimes out of the MVs' reach."""
    random, n = np.random.default_rng(1), problem.size
    plant, state, run = np.zeros(problem.states), loop.initial_state(), []
    setpoint, mv = np.zeros(n), np.zeros(n)
    for k in range(scans):
        commands = []
        if k % SETPOINT_EVERY == 1:
            setpoint = problem.gain @ random.uniform(-1.5, 1.5, n) * problem.limit
            for i, value in enumerate(setpoint.tolist()):
                commands.append(Command(k * n + i, Action.SETPOINT, f"y{i}", value))
        cv = PLANT_GAIN * problem.cv(plant) + random.normal(0, NOISE, n)
        inputs = ScanInputs(
            cv=tuple(Reading(value, stamp=k + 1.0) for value in cv.tolist()),
            mv=tuple(Reading(value, stamp=k + 1.0) for value in mv.tolist()),
            written=tuple(map(Written, mv.tolist())) if k else (),
            commands=tuple(commands),
        )
        state, result = loop.step(state, inputs)
        output = np.array(result.output)
        run.append(Scan(inputs, (cv, mv, setpoint), output, any(result.limit)))
        plant, mv = problem.advance(plant, output - mv), output
    return run
