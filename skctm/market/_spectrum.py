"""How firmly spreads determine a generator (Martin 2021, section 4.2)."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skctm._fitting import HasTDSTFit, TDSTFit, tdst_fit
from skctm._utils import TINY, BoolArray, FloatArray, MatrixLike, Model, Numbers, one_thread
from skctm.base import declared, unwrap
from skctm.market._contracts import (
    RateLike,
    check_maturities,
    make_contracts,
    volatility_derivatives,
)
from skctm.market._pricing import require_spreads
from skctm.market._source import Source
from skctm.matrix import dual_exponential, rate_directions

_RANK_TOLERANCE = 1e-10  # a singular value below this share of the largest adds nothing to a span


def jacobian_spectrum(
    G: MatrixLike | Model,
    maturities: Numbers = range(1, 31),
    *,
    restricted: bool = False,
    volatilities: bool = False,
    recovery: float | None = None,
    rate: RateLike | None = None,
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
    source = Source.of(G, recovery=recovery, rate=rate, sigma=sigma)
    years = check_maturities(maturities)
    generator = source.one_generator("The spectrum")
    movable = ~np.eye(len(generator), dtype=bool)
    movable[-1] = False  # default absorbs
    directions = rate_directions(movable)
    if restricted:
        tangents = _tdst_tangents(_tdst_fit_behind(G), movable)
        directions = np.tensordot(_orthonormal(tangents), directions, 1)

    with one_thread():
        jacobian = _jacobian(source, years, directions, volatilities)
        singular_values = np.linalg.svd(jacobian, compute_uv=False)
    largest = singular_values[0]
    if largest == 0:
        raise ValueError("No change to this generator moves its spreads. Check its rates.")
    n_unseen = len(directions) - len(singular_values)
    spectrum = np.pad(singular_values, (0, n_unseen)) / largest

    name = "spreads and volatilities" if volatilities else "spreads"
    if restricted:
        name += ", TDST"
    return pd.Series(spectrum, pd.RangeIndex(1, len(spectrum) + 1, name="direction"), name=name)


def _tdst_fit_behind(G: MatrixLike | Model) -> TDSTFit:
    """Return the TDST fit that gives a model's generator: the model's own, or its base model's."""
    if isinstance(G, BaseEstimator):
        model, _ = unwrap(G, quotes=True)
        facts = declared(model)
        for owner in (model, facts.base):
            if isinstance(owner, HasTDSTFit) and owner.generator_.equals(facts.generator):
                return tdst_fit(owner)
    raise ValueError("restricted=True needs a fitted TDSTEstimator or RiskNeutralTDST.")


def _tdst_tangents(fit: TDSTFit, movable: BoolArray) -> FloatArray:
    """Return the derivatives of the `movable` rates along TDST's parameters, as parameter × rate.

    Prices ignore exits and cures, so their parameters and the exit states are left out.
    """
    family = fit.family
    _, derivatives = family.differentiate(fit.parameters)
    n_exits_and_cures = len(family.sideways.cells)
    is_priced = ~family.states.is_exit(np.arange(family.states.n))
    among_priced = derivatives[n_exits_and_cures:, is_priced][:, :, is_priced]
    return among_priced[:, movable]


def _orthonormal(tangents: FloatArray) -> FloatArray:
    """Return orthonormal rows that span the same space as the rows of `tangents`.

    In that basis, Martin's equation 12 is an ordinary singular value decomposition.
    """
    lengths = np.linalg.norm(tangents, axis=1, keepdims=True)
    unit_tangents = tangents / lengths.clip(TINY)
    _, singular_values, basis = np.linalg.svd(unit_tangents, full_matrices=False)
    return np.asarray(basis[singular_values > _RANK_TOLERANCE * singular_values[0]])


def _jacobian(
    source: Source, years: FloatArray, directions: FloatArray, with_volatilities: bool
) -> FloatArray:
    """Return the par spreads' derivatives along `directions`, as direction × observed value.

    The observed values are the spreads by rating and maturity, followed by their volatilities if
    `with_volatilities` is True. Each of the two kinds is then scaled by `_equalised`.
    """
    generator = source.one_generator("The spectrum")
    timeline = source.timeline(years)
    swaps = make_contracts("par", timeline, source.terms, years)
    dual_matrices = dual_exponential(generator, timeline.nodes, directions)
    defaults = dual_matrices[:, :-1, :, -1].T  # value and derivatives × rating × node
    derivatives = swaps.derivatives(defaults[0], defaults[1:])
    if with_volatilities:
        spreads = swaps.values(defaults[0])
        require_spreads(pd.DataFrame(spreads, source.ratings, years))
        of_volatilities = volatility_derivatives(
            generator, spreads, source.sigma, directions, derivatives
        )
        derivatives = np.concatenate([_equalised(derivatives), _equalised(of_volatilities)], axis=1)
    return derivatives.reshape(len(directions), -1)


def _equalised(derivatives: FloatArray) -> FloatArray:
    """Scale derivatives to a largest singular value of 1, unless all are 0."""
    largest = np.linalg.norm(derivatives.reshape(len(derivatives), -1), 2)
    if largest == 0:
        return derivatives
    return np.asarray(derivatives / largest)
