"""How far a channel can be believed, in one word."""

from enum import StrEnum

# The half-width of the gain's 95 % interval, as a share of the gain.
_GOOD, _FAIR, _POOR = 0.2, 0.5, 0.8


class Grade(StrEnum):
    GOOD = "good"
    FAIR = "fair"
    POOR = "poor"
    UNDETERMINED = "undetermined"

    def reaches(self, other: "Grade") -> bool:
        """Whether this grade is `other` or a better one."""
        order = list(Grade)
        return order.index(self) <= order.index(other)

    def at_best(self, other: "Grade") -> "Grade":
        return other if self.reaches(other) else self


def grade_of(margin: float, gain: float) -> Grade:
    limits = {Grade.GOOD: _GOOD, Grade.FAIR: _FAIR, Grade.POOR: _POOR}
    met = (grade for grade, share in limits.items() if margin <= share * abs(gain))
    return next(met, Grade.UNDETERMINED)
