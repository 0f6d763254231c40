"""`make soak ARGS=...`: any soak, for as long as one likes."""

import asyncio
import logging
import math
import random
import shutil
import signal
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import click

from controller.config.units import parse_duration
from tests.soak.judge import SoakFailure
from tests.soak.lock_step import Goal, lock_step_soak
from tests.soak.plants import PLANTS
from tests.soak.walk.run import walk
from tests.soak.wall_clock import wall_clock_soak

WALKS = {"walk": "one host", "pair-walk": "a standby pair"}
_SUBJECTS = WALKS | {"wall-clock": "the tank farm"}


@click.command()
@click.argument("kind", type=click.Choice(["lock-step", "wall-clock", *WALKS]), default="lock-step")
@click.option(
    "--duration",
    type=parse_duration,
    metavar="TIME",
    help='Plant time of all loops together in lock-step ("48 h"); otherwise wall time ("3 min").',
)
@click.option("--seed", type=click.IntRange(0, 2**31), help="Random by default.")
@click.option("--plant", type=click.Choice(list(PLANTS)), help="In lock-step; each by default.")
@click.option("--law", multiple=True, help="In lock-step, given to the loops in turn. Repeats.")
@click.option("--loops", type=click.IntRange(1, 200), help="In lock-step; 4 by default.")
@click.option("--faults", type=click.IntRange(1), help="In lock-step, go on until so many.")
@click.option("--no-refits", is_flag=True, help="In lock-step; a refit holds up all loops.")
@click.option("--within", type=parse_duration, metavar="TIME", help="In lock-step, a wall time.")
@click.option(
    "--period",
    type=parse_duration,
    metavar="TIME",
    help='On the wall clock: "0.2 s" by default, and up to "1 s" for a busy machine.',
)
@click.option("--steps", type=click.IntRange(1), help="Of a walk; 3,000 by default.")
@click.option("--keep-going", is_flag=True, help="Walk on, and list every invariant that breaks.")
def soak(
    kind, duration, seed, plant, law, loops, faults, no_refits, within, period, steps, keep_going
):
    """Soak the real service with faults, and judge it at the plant."""
    if kind != "lock-step" and (plant or law or loops or faults or no_refits or within):
        raise click.UsageError(
            "--plant, --law, --loops, --faults, --no-refits and --within need lock-step"
        )
    if period and (kind != "wall-clock" or not 0.2 <= period <= 1):
        raise click.UsageError("--period is for the wall-clock soak, and from 0.2 to 1 s")
    if duration if kind in WALKS else steps or keep_going:
        raise click.UsageError("a walk takes --steps and --keep-going, and the others --duration")
    seed = random.randrange(10**6) if seed is None else seed
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # leave no child
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    for name in [_SUBJECTS[kind]] if kind in _SUBJECTS else [plant] if plant else PLANTS:
        folder = Path(tempfile.mkdtemp(prefix="soak-"))
        print(f"{kind} soak of {name} with --seed {seed}, in {folder}")
        try:
            if kind in WALKS:
                print(walk(folder, seed, steps or 3000, kind == "pair-walk", keep_going))
            elif kind == "wall-clock":
                asyncio.run(wall_clock_soak(folder, duration or 180, seed, period or 0.2))
            else:
                chosen = replace(PLANTS[name], laws=law) if law else PLANTS[name]
                goal = Goal(
                    duration or 48 * 3600,
                    faults or 0,
                    refits=not no_refits,
                    wall_s=within or math.inf,
                )
                asyncio.run(lock_step_soak(folder, chosen, goal, seed, loops or 4))
        except SoakFailure as failure:
            sys.exit(f"FAILED: {failure}\nThe logs and the journal are kept in {folder}")
        shutil.rmtree(folder)
        print("passed\n")


soak(prog_name="make soak ARGS=")
