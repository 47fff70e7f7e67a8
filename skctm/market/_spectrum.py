"""How firmly spreads determine a generator (Martin 2021, section 4.2)."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._fitting import HasTDSTFit, TDSTFit, tdst_fit
from skctm._utils import FloatArray, one_thread
from skctm.base import declared, unwrap
from skctm.market._contracts import check_maturities, make_contracts, volatility_slopes
from skctm.market._pricing import require_spreads
from skctm.market._source import Source
from skctm.matrix import dual_exponential, rate_directions


def jacobian_spectrum(
    G: Any,
    maturities: Any = range(1, 31),
    *,
    restricted: bool = False,
    volatilities: bool = False,
    recovery: float | None = None,
    rate: Any = None,
    sigma: float | None = None,
) -> pd.Series:
    """Give the normalised singular values of the map from a generator to its par spreads.

    A value of 1e-4 marks a direction in which the generator must move 10,000 times as far as in the
    best one to change the spreads as much. Derivatives are exact, and hold the CIR process at 1.

    Parameters
    ----------
    G : array-like, DataFrame or fitted model
        A generator with default last, or a model that has one.
    maturities : array-like, default=1 to 30
        The years at which spreads are seen.
    restricted : bool, default=False
        Move the generator only along a TDST model's parameters (equation 12), and not by each of
        its n² rates.
    volatilities : bool, default=False
        Suppose that each spread's volatility is seen too. The two kinds have different units, so
        each is first scaled to the same largest singular value.
    recovery, rate, sigma
        As in `spread_volatility`.

    Returns
    -------
    Series
        One value for each direction, from 1 down. Values below about 1e-14 are rounding.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import load_matrix
    >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
    >>> len(jacobian_spectrum(model)), len(jacobian_spectrum(model, restricted=True))
    (49, 15)
    """
    source, years = (
        Source.of(G, recovery=recovery, rate=rate, sigma=sigma),
        check_maturities(maturities),
    )
    generator = source.one_generator("The spectrum")
    movable = ~np.eye(len(generator), dtype=bool)
    movable[-1] = False
    directions = rate_directions(movable)
    if restricted:
        family, parameters = _tdst_fit_behind(G)
        tangents = family.differentiate(parameters)[1]
        kept = ~family.states.is_exit(np.arange(family.states.n))
        tangents = tangents[len(family.sideways.cells) :, kept][:, :, kept][:, movable]
        directions = np.tensordot(orthonormal(tangents), directions, 1)
    with one_thread():
        values = np.linalg.svd(_jacobian(source, years, directions, volatilities), compute_uv=False)
    if not values[0]:
        raise ValueError("No change to this generator moves its spreads. Check its rates.")
    values = np.pad(values, (0, len(directions) - len(values))) / values[0]
    name = ("spreads and volatilities" if volatilities else "spreads") + ", TDST" * restricted
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="direction"), name=name)


def _tdst_fit_behind(G: Any) -> TDSTFit:
    """The fit that gives a model's generator: its own, or that of its base."""
    if isinstance(G, BaseEstimator):
        model = unwrap(G, quotes=True)[0]
        facts = declared(model)
        for owner in (model, facts.base):
            if isinstance(owner, HasTDSTFit) and owner.generator_.equals(facts.generator):
                return tdst_fit(owner)
    raise ValueError("restricted=True needs a fitted TDSTEstimator or RiskNeutralTDST.")


def orthonormal(tangents: FloatArray) -> FloatArray:
    """Orthonormal rows with the same span. In them, equation 12 is a plain decomposition."""
    lengths = np.linalg.norm(tangents, axis=1, keepdims=True)
    _, sizes, basis = np.linalg.svd(tangents / lengths.clip(1e-300), full_matrices=False)
    return np.asarray(basis[sizes > 1e-10 * sizes[0]])


def _jacobian(
    source: Source, years: FloatArray, directions: FloatArray, with_volatilities: bool
) -> FloatArray:
    """Direction × observed value."""
    generator = source.one_generator("The spectrum")
    timeline = source.timeline(years)
    contracts = make_contracts("par", timeline, source.terms, years)
    curves = dual_exponential(generator, timeline.nodes, directions)[:, :-1, :, -1].T
    spreads, slopes = contracts.values(curves[0]), contracts.values(curves[0], curves[1:])
    if with_volatilities:
        require_spreads(pd.DataFrame(spreads, source.ratings, years))
        more = volatility_slopes(generator, spreads, source.sigma, directions, slopes)
        slopes = np.concatenate([_equalised(slopes), _equalised(more)], axis=1)
    return slopes.reshape(len(directions), -1)


def _equalised(slopes: FloatArray) -> FloatArray:
    return np.asarray(slopes / (np.linalg.norm(slopes.reshape(len(slopes), -1), 2) or 1.0))
