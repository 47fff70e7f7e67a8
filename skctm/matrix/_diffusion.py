"""A generator that is any function of a diffusion (Martin 2021, section 3.1)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skctm._utils import FloatArray, Matrix, MatrixLike, check_number, one_thread, warn
from skctm.exceptions import ModelWarning
from skctm.matrix._checks import as_generator

# The number of grid points on each side of x0 is doubled at each refinement, within these limits.
_FEWEST_POINTS = 25
_MOST_POINTS = 800
_GRID_STRETCH = 2  # the spacing at the ends is cosh of this times that at x0
_TIME_STEPS = 48
# The simulation that finds how far the grid must reach.
_PILOT_PATHS = 200
_PILOT_STEPS = 200
_ROUNDING = 1e-14  # a smaller probability is 0
# The Padé approximant of exp with degrees 2 and 3, which damps a fine grid's fast modes.
_PADE_NUMERATOR = np.array([1 / 20, 2 / 5, 1])
_PADE_DENOMINATOR = np.array([-1 / 60, 3 / 20, -3 / 5, 1])
_REAL_POLE = 1e-9  # a pole with less of an imaginary part is real


def diffusion_transition_matrix(
    generator: Callable[[float], MatrixLike],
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
    t = check_number("t", t, positive=False)
    tol = check_number("tol", tol)
    if not (callable(generator) and callable(drift) and callable(volatility)):
        raise ValueError(
            "generator, drift and volatility must be functions of x, as lambda x: 0.3."
        )
    if not (np.isfinite(x0) and bounds[0] <= x0 <= bounds[1]):
        raise ValueError(f"x0 must be a number within bounds={bounds}, not {x0!r}.")
    today = as_generator(generator(x0), "generator(x0)")
    lowest, highest = _reach(drift, volatility, x0, t, bounds)

    def solve_on_grid(n_points: int) -> FloatArray:
        grid = _grid(lowest, x0, highest, n_points)
        generators = [as_generator(generator(x), f"generator({x:.6g})").values for x in grid]
        drifts = _evaluate(drift, grid, "drift")
        volatilities = _evaluate(volatility, grid, "volatility")
        matrices = _solve(generators, _chain(grid, drifts, volatilities), t)
        return np.asarray(matrices[np.searchsorted(grid, x0)])

    with one_thread():
        matrix, error = _refine(solve_on_grid, tol)
    if error > tol:
        warn(
            f"The finest grid still moved a probability by {error:.1g}, so the result is no more "
            "exact than that. Smooth any jump in the functions, or raise tol.",
            ModelWarning,
        )
    matrix = np.where(matrix > _ROUNDING, matrix, 0.0)
    return today.like(matrix / matrix.sum(axis=1, keepdims=True))


def _refine(solve_on_grid: Callable[[int], FloatArray], tol: float) -> tuple[FloatArray, float]:
    """Double the grid's points until the estimate moves by at most `tol`, or the limit is reached.

    Return the estimated transition matrix, and the largest change in an entry at the last doubling.
    """
    n_points = _FEWEST_POINTS
    coarse = solve_on_grid(n_points)
    estimate: FloatArray | None = None
    error = np.inf
    while True:
        n_points *= 2
        fine = solve_on_grid(n_points)
        # The error falls as the square of the spacing, so Richardson extrapolation applies.
        extrapolated = fine + (fine - coarse) / 3
        if estimate is not None:
            error = float(abs(extrapolated - estimate).max())
        if n_points >= _MOST_POINTS or not error > tol:
            return extrapolated, error
        coarse = fine
        estimate = extrapolated


def _evaluate(function: Callable[[float], float], points: FloatArray, name: str) -> FloatArray:
    """The user's function at each point, where it must be finite."""
    with np.errstate(all="ignore"):
        values = np.array([function(x) for x in points], dtype=float)
    is_undefined = ~np.isfinite(values)
    if is_undefined.any():
        raise ValueError(
            f"{name}({points[is_undefined][0]:.6g}) is not a finite number. Give bounds= within "
            "which X stays, such as (0, np.inf)."
        )
    return values


def _reach(
    drift: Callable[[float], float],
    volatility: Callable[[float], float],
    x0: float,
    t: float,
    bounds: tuple[float, float],
) -> tuple[float, float]:
    """Return the lowest and the highest X that the grid must cover.

    Each is twice as far from `x0` as any simulated path goes by time `t`, but within `bounds`.
    """
    rng = np.random.RandomState(0)
    all_shocks = rng.standard_normal((_PILOT_STEPS, _PILOT_PATHS)) * np.sqrt(t / _PILOT_STEPS)
    x = np.full(_PILOT_PATHS, float(x0))
    lowest = highest = x0
    for shocks in all_shocks:
        trend = _evaluate(drift, x, "drift") * t / _PILOT_STEPS
        noise = _evaluate(volatility, x, "volatility") * shocks
        x = (x + (trend + noise)).clip(*bounds)
        lowest = min(lowest, x.min())
        highest = max(highest, x.max())
    return max(2 * lowest - x0, bounds[0]), min(2 * highest - x0, bounds[1])


def _grid(lowest: float, x0: float, highest: float, n_points: int) -> FloatArray:
    """Return a sorted grid of `x0` and up to `n_points` on each side, finest near `x0`."""
    shares = np.sinh(np.linspace(0, _GRID_STRETCH, n_points + 1)) / np.sinh(_GRID_STRETCH)
    below = x0 + (lowest - x0) * shares
    above = x0 + (highest - x0) * shares
    return np.unique([below, above]).clip(lowest, highest)


def _chain(grid: FloatArray, drift: FloatArray, volatility: FloatArray) -> sparse.sparray:
    """Return the generator of a chain that mimics X by moves between neighbouring grid points.

    Its rates match the drift and, as far as they can, the variance. They solve up · above - down ·
    below = μ and up · above² + down · below² = σ², for the gaps above and below each point.
    """
    if len(grid) == 1:
        return sparse.csr_array((1, 1))
    gaps = np.diff(grid)
    below = np.append(gaps[0], gaps)
    above = np.append(gaps, gaps[-1])
    least_variance = np.maximum(drift * above, -drift * below)  # with less, a rate is negative
    variance = np.maximum(volatility**2, least_variance)
    up = (variance + drift * below) / (above * (above + below))
    down = (variance - drift * above) / (below * (above + below))

    # The ends reflect.
    up[0] += down[0]
    down[0] = 0.0
    down[-1] += up[-1]
    up[-1] = 0.0
    return sparse.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1])


def _solve(generators: list[FloatArray], chain: sparse.sparray, t: float) -> FloatArray:
    """Return the transition matrix over `t` years from each grid point, as point × from × to.

    `generators` holds the rating generator at each point, and `chain` moves X between the points.
    Each time step applies the Padé approximant exp(A) ≈ Σ weight · (A - pole)⁻¹.
    """
    n_states = len(generators[0])
    rating_moves = sparse.block_diag([sparse.coo_array(generator) for generator in generators])
    factor_moves = sparse.kron(chain, sparse.eye_array(n_states))
    step = (rating_moves + factor_moves) * (t / _TIME_STEPS)
    identity = sparse.eye(step.shape[0])
    fractions = [
        (weight, splu(sparse.csc_matrix(step - pole * identity)))
        for pole, weight in _partial_fractions()
    ]

    matrices = np.tile(np.eye(n_states), (len(generators), 1))
    for _ in range(_TIME_STEPS):
        before = matrices.astype(complex)
        matrices = np.zeros(before.shape)
        for weight, solver in fractions:
            matrices += (weight * solver.solve(before)).real
    return np.reshape(matrices, (-1, n_states, n_states))


def _partial_fractions() -> list[tuple[complex, complex]]:
    """Return (pole, weight) for each partial fraction of the Padé approximant.

    A conjugate pair is listed once with twice the weight, so the caller must take the real part.
    """
    derivative = np.polyder(_PADE_DENOMINATOR)
    fractions = []
    for pole in np.roots(_PADE_DENOMINATOR):
        residue = complex(np.polyval(_PADE_NUMERATOR, pole) / np.polyval(derivative, pole))
        if pole.imag > _REAL_POLE:
            fractions.append((pole, 2 * residue))
        elif pole.imag > -_REAL_POLE:
            fractions.append((pole, residue))
    return fractions
