"""python -m benchmarks.identification coverage|dither [--count N] [--first SEED] [--each]"""

import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import click
import numpy as np

from benchmarks.records import Case, Plant, case, dithered
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.result import FoundChannel
from controller.workbench.identification.samples import fit_samples

# The law, the number of loops, and the dither over the load's standard deviation.
_IN_AUTO = (
    *((law, 1, 1.0) for law in ("PI", "pid", "imc", "dmc")),
    *((law, 2, 1.0) for law in ("PI", "dmc")),
    *((law, 1, 0.0) for law in ("PI", "imc")),
)


@dataclass(frozen=True)
class Outcome:
    """One channel of one record."""

    kind: str
    truth: Plant
    found: FoundChannel
    no_answer: bool

    @property
    def covers(self) -> bool:
        """A ramp for a lag, or the reverse, counts as a miss unless it is called undetermined."""
        if self.found.gain and self.found.shape.form.integrates != self.truth.integrates:
            return self.found.undetermined
        low, high = self.found.interval or (-np.inf, np.inf)
        return bool(low <= self.truth.gain <= high)

    @property
    def has_wrong_sign(self) -> bool:
        return self.found.gain * self.truth.gain < 0 and not self.found.undetermined

    @property
    def gain_error(self) -> float:
        return abs(self.found.gain / self.truth.gain - 1)

    @property
    def delay_error(self) -> float:
        """In rows."""
        return abs(self.found.shape.delay_s - self.truth.delay)


def outcomes(cases: Iterable[Case]) -> list[Outcome]:
    found = ((each, fit_samples(each.samples)) for each in cases)
    return [
        Outcome(each.kind, plant, fit.channels[key], bool(fit.no_answer))
        for each, fit in found
        for key, plant in each.truth.items()
    ]


def _row(name: str, some: Sequence[Outcome]) -> str:
    cells = [
        name,
        len(some),
        f"{np.mean([each.covers for each in some]):.0%}",
        sum(each.has_wrong_sign for each in some),
        f"{np.median([each.gain_error for each in some]):.1%}",
        f"{np.mean([each.delay_error <= 1 for each in some]):.0%}",
        sum(each.no_answer for each in some),
    ]
    return f"| {' | '.join(map(str, cells))} |"


@click.command()
@click.argument("study", type=click.Choice(["coverage", "dither"]))
@click.option("--count", type=click.IntRange(1), help="Records: 300, or 160 for dither.")
@click.option("--first", type=click.IntRange(0), default=0, help="The first seed.")
@click.option("--each", is_flag=True, help="List each channel whose interval misses.")
def main(study: str, count: int | None, first: int, each: bool) -> None:
    """Identify seeded records whose truth is known, and print a Markdown table."""
    started, found = time.process_time(), list[Outcome]()
    for seed in range(first, first + (count or (300 if study == "coverage" else 160))):
        if study == "coverage":
            new = outcomes([case(seed)])
        else:
            law, loops, dither = _IN_AUTO[seed % len(_IN_AUTO)]
            new = outcomes([dithered(seed, dither, law=law, loops=loops)])
        found += new
        for miss in (one for one in new if each and (not one.covers or one.has_wrong_sign)):
            got = miss.found
            print(seed, miss.kind, miss.truth, got.shape, got.interval, got.grade, flush=True)
    print("| Records | Gains | Covered | Wrong sign | Median error | Delay to a row | No answer |")
    print("|---" * 7 + "|")
    for kind in sorted({one.kind for one in found}):
        print(_row(kind, [one for one in found if one.kind == kind]))
    for grade in Grade:
        if graded := [one for one in found if one.found.grade is grade and one.found.gain]:
            print(_row(f"graded {grade}", graded))
    print(_row("all", found))
    print(f"\n{time.process_time() - started:.0f} s of CPU time")


if __name__ == "__main__":
    main()
