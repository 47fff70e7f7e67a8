"""Candidates for a generator among the continuum of logarithms that a double eigenvalue brings.

In the eigenvalue's plane, a logarithm may add an angle times any real square root of -I.

That is called a *turn* by the angle. The plane is the span of the two eigenvectors.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize

from skctm._utils import FloatArray, IntArray
from skctm.matrix._checks import off_diagonal
from skctm.matrix._logarithm import logarithm_or_none
from skctm.matrix._spectrum import Spectrum

# Past this condition number, a double eigenvalue has no plane of eigenvectors to turn in.
_WORST_CONDITION = 1e8
_WIDEST_ANGLE = 8 * np.pi  # only four turns each way are tried
_ANGLE_SLACK = 1e-6  # lets in a turn that lies on the bound
_NEARLY_VALID = 0.01  # a negative rate below this share of the largest entry may be polished away
# The search for the best turn starts from these skews, and keeps within these bounds.
_FIRST_SKEWS = (-1.0, 0.0, 1.0)
_SKEW_BOUNDS = (-50, 50)
_LOG_STRETCH_BOUNDS = (-6, 6)


def turns_of_a_double_eigenvalue(spectrum: Spectrum, cluster: IntArray) -> Iterator[FloatArray]:
    """Yield the most nearly valid logarithm for each angle of turn in a double eigenvalue's plane.

    `cluster` holds the indices of the equal eigenvalues. Nothing is yielded unless they are two and
    real, and logarithms with clearly negative rates are left out.
    """
    P = spectrum.matrix
    eigenvalue = spectrum.values[cluster].mean()
    is_complex = abs(eigenvalue.imag) > spectrum.radii[cluster].max()
    if len(cluster) != 2 or is_complex:
        return

    # The null space of P - λI is the plane, and `plane @ dual` projects onto it.
    left, _, right = np.linalg.svd(P - eigenvalue.real * np.eye(len(P)))
    plane = right[-2:].T
    left_plane = left[:, -2:].T
    overlap = left_plane @ plane
    if np.linalg.cond(overlap) > _WORST_CONDITION:
        return
    dual = np.linalg.solve(overlap, left_plane)

    if eigenvalue.real < 0:
        # A negative eigenvalue is a positive one turned by an odd multiple of π.
        unturned = logarithm_or_none(P - 2 * P @ plane @ dual)
        fewest_half_turns = 1
    else:
        unturned = logarithm_or_none(P)
        fewest_half_turns = 2
    if unturned is None:
        return

    widest = min(spectrum.widest_angles[cluster].max(), _WIDEST_ANGLE)
    half_turns = np.arange(fewest_half_turns, widest / np.pi + _ANGLE_SLACK, 2)
    for angle in half_turns * np.pi:
        for signed_angle in (angle, -angle):
            turned = _best_turn(unturned, signed_angle * plane, dual)
            if off_diagonal(turned).min() > -_NEARLY_VALID * np.abs(turned).max():
                yield turned


def _best_turn(unturned: FloatArray, plane: FloatArray, dual: FloatArray) -> FloatArray:
    """Return the logarithm `unturned + plane @ root @ dual` whose lowest rate is highest.

    `root` ranges over the real 2 × 2 square roots of -I, and `plane` is already multiplied by the
    angle. A point of the search holds the root's two parameters (skew and log stretch) and a floor
    under all the rates, which is maximised.
    """
    is_rate = ~np.eye(len(unturned), dtype=bool)

    def turned(point: FloatArray) -> FloatArray:
        skew, log_stretch, _ = point
        stretch = np.exp(log_stretch)
        root = np.array([[skew, stretch], [-(1 + skew**2) / stretch, -skew]])
        return np.asarray(unturned + plane @ root @ dual)

    def floor(point: FloatArray) -> float:
        return float(point[-1])

    def rates_above_floor(point: FloatArray) -> FloatArray:
        return np.asarray(turned(point)[is_rate] - floor(point))

    logarithms = []
    for skew in _FIRST_SKEWS:
        solution = minimize(
            lambda point: -floor(point),
            [skew, 0.0, -np.abs(unturned).max()],
            method="SLSQP",
            bounds=[_SKEW_BOUNDS, _LOG_STRETCH_BOUNDS, (None, None)],
            constraints={"type": "ineq", "fun": rates_above_floor},
            options={"ftol": 1e-12},
        )
        logarithms.append(turned(solution.x))
    return max(logarithms, key=lambda logarithm: logarithm[is_rate].min())
