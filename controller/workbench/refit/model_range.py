"""Moves a loop's `model_range` to where its model has just been tested."""

from collections.abc import Iterator

import numpy as np

from controller.config.settings import LoopConfig
from controller.laws.predictive.economics import net_cost
from controller.models.responses import gain_matrix, leading_gain
from controller.models.transfer import Array, Model
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.model_table import range_around
from controller.workbench.refit.channels import Choice, Review, with_entries


def moved_ranges(config: LoopConfig, review: Review, applied: Array) -> dict[str, list[float]]:
    """By MV. `applied` has a column for each, from the scans that were reviewed.

    A range keeps its width, but is halved if the cost now falls the other way, so that tests and
    refits close in on a minimum. It stays if the data does not show which way the cost falls.
    """
    spec, model = config.loop.spec, config.model
    if not (model and any(mv.model_range for mv in spec.mvs)):
        return {}
    prices = np.array([cv.cost for cv in spec.cvs] + [mv.cost for mv in spec.mvs])

    def slopes(of: Model) -> Array:
        return net_cost(prices, gain_matrix(of.from_mv))

    turned = slopes(model) * slopes(with_entries(model, review.new)) < 0
    priced = [cv.name for cv in spec.cvs if cv.cost] or spec.names.cv
    ranges = {}
    for j, mv in enumerate(spec.mvs):
        if mv.model_range and all(_is_shown(review.choices[cv, mv.name]) for cv in priced):
            width = np.ptp(mv.model_range) / (2 if turned[j] else 1)
            moved = range_around(float(np.nanmean(applied[:, j])), width)
            if moved != list(mv.model_range):
                ranges[mv.name] = moved
    return ranges


def range_lines(present: LoopConfig, proposed: LoopConfig) -> Iterator[list[object]]:
    """Each MV that has a range, with the present one and the proposed one."""
    for was, now in zip(present.loop.spec.mvs, proposed.loop.spec.mvs, strict=True):
        if was.model_range and now.model_range:
            ends = ["{:g} to {:g}".format(*each) for each in (was.model_range, now.model_range)]
            yield [was.name, ends[0], ends[1] if was.model_range != now.model_range else "kept"]


def _is_shown(choice: Choice) -> bool:
    """Whether the data bears out the channel that the loop will have, in sign at least."""
    if not (choice.found and choice.found.interval):
        return False
    gain = leading_gain(choice.present if choice.kept_because else choice.found.transfer)
    if not gain:
        return choice.grade.reaches(Grade.FAIR)
    return choice.grade.reaches(Grade.POOR) and all(end * gain > 0 for end in choice.found.interval)
