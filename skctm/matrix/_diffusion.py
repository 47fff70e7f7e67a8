"""A generator that is any function of a diffusion (Martin 2021, section 3.1)."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skctm._utils import FloatArray, Matrix, check_number, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix._checks import as_generator

_FEWEST_POINTS, _MOST_POINTS = 25, 800
_TIME_STEPS = 48
_PILOT = 200
# The Padé approximant of exp with degrees 2 and 3, which damps a fine grid's fast modes.
_ABOVE, _BELOW = np.array([1 / 20, 2 / 5, 1]), np.array([-1 / 60, 3 / 20, -3 / 5, 1])


def diffusion_transition_matrix(
    generator: Callable[[float], Any],
    t: float,
    *,
    drift: Callable[[float], float],
    volatility: Callable[[float], float],
    x0: float,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    tol: float = 1e-5,
) -> Matrix:
    """Give the transition matrix when the generator is G(X), and dX = μ(X) dt + σ(X) dW.

    It solves the backward equation ∂M/∂t = G(x) M + μ ∂M/∂x + σ²/2 ∂²M/∂x² (Martin 2021, section
    3.1). X becomes a chain on a grid, which is refined until the result settles.

    Parameters
    ----------
    generator : callable
        From a number x to a generator, as an array or DataFrame.
    t : float
        The horizon in years.
    drift, volatility : callable
        μ and σ, each from a number to a number.
    x0 : float
        Today's X.
    bounds : pair of floats, optional
        Where X is reflected, such as ``(0, np.inf)`` for one that stays positive.
    tol : float, default=1e-5
        The error to aim for in each probability. A warning says if it is missed.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> def G(x):  # a high x brings downgrades and defaults, and a low one upgrades
    ...     up, down = 0.1 * np.exp(-x), 0.2 * np.exp(x)
    ...     return [[-down, down, 0], [up, -up - down, down], [0, 0, 0]]
    >>> cycle = {"drift": lambda x: -0.5 * x, "volatility": lambda x: 0.4}
    >>> diffusion_transition_matrix(G, 2, x0=1.0, **cycle)[:2].round(2)
    array([[0.48, 0.33, 0.19],
           [0.05, 0.42, 0.53]])
    """
    t, tol = check_number("t", t, positive=False), check_number("tol", tol)
    if not all(map(callable, (generator, drift, volatility))):
        raise ValueError(
            "generator, drift and volatility must be functions of x, as lambda x: 0.3."
        )
    if not (np.isfinite(x0) and bounds[0] <= x0 <= bounds[1]):
        raise ValueError(f"x0 must be a number within bounds={bounds}, not {x0!r}.")
    first = as_generator(generator(x0), "generator(x0)")
    lowest, highest = _reach(drift, volatility, x0, t, bounds)
    found: list[FloatArray] = []
    best, error, n_points = np.eye(len(first.values)), np.inf, _FEWEST_POINTS
    with one_thread():
        while n_points <= _MOST_POINTS and error > tol:
            grid = _grid(lowest, x0, highest, n_points)
            rates = [as_generator(generator(x), f"generator({x:.6g})").values for x in grid]
            chain = _chain(
                grid, _values(drift, grid, "drift"), _values(volatility, grid, "volatility")
            )
            found.append(_solve(rates, chain, t)[np.searchsorted(grid, x0)])
            # The error falls as the square of the spacing, so two grids give a better third.
            better = found[-1] + (found[-1] - found[-min(2, len(found))]) / 3
            error = float(abs(better - best).max()) if len(found) > 2 else np.inf
            best, n_points = better, 2 * n_points
    if error > tol:
        warn(
            f"The finest grid still moved a probability by {error:.1g}, so the result is no more "
            "exact than that. Smooth any jump in the functions, or raise tol.",
            ModelWarning,
        )
    best = np.where(best > 1e-14, best, 0.0)
    return first.like(best / best.sum(axis=1, keepdims=True))


def _values(function: Callable[[float], float], points: FloatArray, name: str) -> FloatArray:
    with np.errstate(all="ignore"):
        values = np.array([function(x) for x in points], dtype=float)
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"{name}({points[bad][0]:.6g}) is not a finite number. Give bounds= within which X "
            "stays, such as (0, np.inf)."
        )
    return values


def _reach(drift: Any, volatility: Any, x0: float, t: float, bounds: Any) -> tuple[float, float]:
    """Twice as far each way as any of some simulated paths goes."""
    rng, x, lowest, highest = np.random.RandomState(0), np.full(_PILOT, float(x0)), x0, x0
    for shocks in rng.standard_normal((_PILOT, _PILOT)) * np.sqrt(t / _PILOT):
        steps = (
            _values(drift, x, "drift") * t / _PILOT + _values(volatility, x, "volatility") * shocks
        )
        x = (x + steps).clip(*bounds)
        lowest, highest = min(lowest, x.min()), max(highest, x.max())
    return max(2 * lowest - x0, bounds[0]), min(2 * highest - x0, bounds[1])


def _grid(lowest: float, x0: float, highest: float, n_points: int) -> FloatArray:
    """So many points on each side of x0, closest near it."""
    shares = np.sinh(np.linspace(0, 2, n_points + 1)) / np.sinh(2)
    return np.unique([x0 + (end - x0) * shares for end in (lowest, highest)]).clip(lowest, highest)


def _chain(grid: FloatArray, drift: FloatArray, volatility: FloatArray) -> Any:
    """Rates to the neighbours that match the drift and, as far as they can, the variance."""
    if len(grid) == 1:
        return sparse.csr_array((1, 1))
    gaps = np.diff(grid)
    below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    variance = np.maximum(volatility**2, np.maximum(drift * above, -drift * below))
    up = (variance + drift * below) / (above * (above + below))
    down = (variance - drift * above) / (below * (above + below))
    up[0], down[-1] = up[0] + down[0], up[-1] + down[-1]
    up[-1] = down[0] = 0.0
    return sparse.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1])


def _solve(rates: list[FloatArray], chain: Any, t: float) -> FloatArray:
    """Point × from × to, by steps of the Padé approximant in partial fractions."""
    n = len(rates[0])
    blocks = sparse.block_diag([sparse.coo_array(block) for block in rates])
    step = (blocks + sparse.kron(chain, sparse.eye_array(n))) * (t / _TIME_STEPS)
    poles = [pole for pole in np.roots(_BELOW) if pole.imag > -1e-9]
    # A complex pole stands for its conjugate too.
    weights = [
        np.polyval(_ABOVE, pole) / np.polyval(np.polyder(_BELOW), pole) * (1 + (pole.imag > 1e-9))
        for pole in poles
    ]
    solvers = [splu(sparse.csc_matrix(step - pole * sparse.eye(step.shape[0]))) for pole in poles]
    values: Any = np.tile(np.eye(n), (len(rates), 1))
    for _ in range(_TIME_STEPS):
        terms = zip(weights, solvers, strict=True)
        values = sum(
            (weight * solver.solve(values.astype(complex))).real for weight, solver in terms
        )
    return np.reshape(values, (-1, n, n))
