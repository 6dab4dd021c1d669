"""Some coordinates, fitted to the records of some looks given all that came before them."""

import numpy as np

from virmalab.core.arrays import Floats
from virmalab.studies.fit.climbing import Landscape, Point, climb, covariance
from virmalab.studies.fit.likelihood import Likelihood
from virmalab.studies.fit.space import Space
from virmalab.studies.monitor.arrivals import Arrivals

TETHER = 2.0
"""The deviation of a weak prior around the former coordinates. A window with no event would put a rate at 0."""
_FLAT = 0.02


def refit(
    arrivals: Arrivals,
    space: Space,
    x: Floats,
    chosen: list[int],
    span: tuple[int, int],
    information: Floats | None,
) -> tuple[Floats, Floats]:
    """The chosen coordinates and their covariance. A rough `information` on them shortens the climb."""
    before, after = (Landscape(Likelihood(own), space) for own in arrivals.around(*span))

    def surface(own: Floats) -> Point:
        whole, move = x.copy(), own - x[chosen]
        whole[chosen] = own
        earlier, later = before(whole), after(whole)
        if not np.isfinite(later.height + earlier.height):
            return Point(own, -np.inf, np.zeros(len(own)))
        height = later.height - earlier.height - float(move @ move) / (2 * TETHER**2)
        return Point(own, height, (later.slope - earlier.slope)[chosen] - move / TETHER**2)

    spread = None if information is None else np.linalg.inv(information + np.eye(len(chosen)) / TETHER**2)
    top = climb(surface, surface(x[chosen]), space.limits[:, chosen], _FLAT, spread).top
    return top.x, covariance(surface, top, TETHER)
