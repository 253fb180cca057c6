"""A cubic spline through constant points, as an atom."""

from typing import Any

import numpy as np

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.errors import ModelError


class Spline(NonlinearAtom):
    title = "interp"

    def __init__(self, x: Any, curve: Any) -> None:
        self.curve = curve
        super().__init__(x)

    def get_data(self) -> list[Any]:
        return [self.curve]

    def evaluate(self, *values: Any) -> Any:
        return self.curve(values[0])

    def name(self) -> str:
        return f"interp({self.args[0].name()}, ...)"


def interp(x: Any, xp: Any, fp: Any) -> Any:
    """SciPy's `CubicSpline` through the constant points (xp, fp), at each entry of x.

    Choose it for a measured table, or for a template that is shifted or stretched. Beyond the ends of xp it goes on
    with the last cubic, as SciPy does, so bound x if that matters.

    >>> float(interp(1.5, [0, 1, 2, 3], [0, 1, 8, 27]).value.round(8))
    3.375
    """
    from scipy.interpolate import CubicSpline  # it is slow to import

    try:
        points: np.ndarray = np.ma.filled(np.ma.array(xp, float), np.nan)
        values: np.ndarray = np.ma.filled(np.ma.array(fp, float), np.nan)
        if values.ndim != 1:
            raise ValueError("fp must be one-dimensional.")
        return Spline(x, CubicSpline(points, values))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"interp needs finite constant vectors xp and fp of one length, with xp increasing. ({error})"
        ) from None
