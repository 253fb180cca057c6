"""The filter of Waechter and Biegler: a trial must improve on earlier points in its violation or in its value."""

from cvxcomp.linalg.arrays import ROUNDING

Pair = tuple[float, float]  # the violation and the value

# The constants are the paper's.
ENVELOPE, ARMIJO = 1e-5, 1e-8
SMALL_VIOLATION, LARGE_VIOLATION = 1e-4, 1e4  # violations, relative to the first or to one
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1


class Filter:
    def __init__(self, violation: float) -> None:
        self.small, self.large = (factor * max(violation, 1.0) for factor in (SMALL_VIOLATION, LARGE_VIOLATION))
        self.pairs: list[Pair] = []

    def clear(self) -> None:
        self.pairs.clear()

    def __call__(self, before: Pair, after: Pair, length: float, slope: float) -> bool:
        """Whether a step of this length is acceptable, along a direction on which the value has this slope."""
        (was, old), (violation, value) = before, after
        value -= ROUNDING * abs(old)
        if not violation <= self.large or any(violation >= v and value >= f for v, f in self.pairs):
            return False
        descends = slope < 0 and length * min(-slope, 1e100) ** SLOPE_POWER > was**VIOLATION_POWER
        sufficient = value <= old + ARMIJO * length * slope
        if descends and (sufficient or was <= self.small):
            return sufficient
        corner = (1 - length * ENVELOPE) * was, old - length * ENVELOPE * was  # a short step can gain only its share
        if violation < corner[0] or value <= corner[1]:
            self.pairs.append(corner)
            return True
        return False
