"""Every law, by the `type` that a configuration gives it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from controller.laws import dmc, factorised_imc, imc, mac, pid, smith, stc
from controller.laws.interface import DesignError, Law, Problem


class LawType(NamedTuple):
    tuning: type
    build: Callable[[Problem, Any], Law]
    optimises: bool = False  # it can use zones, costs and ideal values, and do without a CV

    def design(self, problem: Problem, tuning: Any) -> Law:
        """Raises DesignError. One that is merely unstable is built, so that it can be simulated."""
        for name, measured in zip(problem.model.dvs, problem.dv_measured, strict=False):
            if not measured and not hasattr(tuning, "inference_time_s"):
                raise DesignError(
                    f'this law cannot infer {name}, which has measured = false: use type = "dmc"'
                    f' or "imc", or give {name} a tag, or take it out of the loop'
                )
        return self.build(problem, tuning)


LAWS: dict[str, LawType] = {
    "imc": LawType(imc.ImcTuning, imc.design),
    "dmc": LawType(dmc.DmcTuning, dmc.design, optimises=True),
    "factorised_imc": LawType(factorised_imc.FactorisedTuning, factorised_imc.design),
    "inferential": LawType(factorised_imc.FactorisedTuning, factorised_imc.design_inferential),
    "mac": LawType(mac.MacTuning, mac.design),
    "stc": LawType(stc.StcTuning, stc.design),
    "pid": LawType(pid.PidTuning, pid.design),
    "smith": LawType(smith.SmithTuning, smith.design),
    "ogunnaike_ray": LawType(smith.SmithTuning, smith.design),
}
