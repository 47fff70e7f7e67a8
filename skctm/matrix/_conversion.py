"""From a transition matrix to a generator, by any method."""

from skctm._utils import Matrix, MatrixLike, check_choice, check_number
from skctm.matrix._checks import as_transition_matrix
from skctm.matrix._diagnosis import exact_generator
from skctm.matrix._repair import REPAIRS

METHODS = {**REPAIRS, "exact": exact_generator}


def to_generator(P: MatrixLike, method: str = "weighted", horizon: float = 1.0) -> Matrix:
    """Find a valid generator whose exponential is close to a transition matrix.

    Parameters
    ----------
    P : array-like or DataFrame
        A square transition matrix, in probabilities or percent.
    method : str, default="weighted"
        Equation numbers are those of Israel, Rosenthal and Wei (2001).

        - ``"diagonal"``: move the logarithm's negative rates to the diagonal (equation 2).
        - ``"weighted"``: spread them over the row in proportion to its entries (equation 2').
        - ``"jlt"``: assume at most one move in the period (equation 3).
        - ``"quasi"``: move each row of the logarithm to the nearest valid row.
        - ``"l1"``: minimise the L1 distance from the exponential to `P`, by a local search from
          the best of the above. It needs no logarithm.
        - ``"exact"``: the first of `find_generators`, or an error with `diagnose`'s reasons.
    horizon : float, default=1.0
        The years that `P` covers.

    Returns
    -------
    ndarray or DataFrame
        Rates per year.

    See Also
    --------
    diagnose : Whether an exact generator exists, and each repair's error.
    root : A matrix for a shorter period.

    References
    ----------
    - R. B. Israel, J. S. Rosenthal and J. Z. Wei (2001), Finding generators for Markov chains via
      empirical transition matrices, with applications to credit ratings. Mathematical Finance
      11(2).

    Examples
    --------
    >>> to_generator([[0.9, 0.1, 0.0], [0.0, 0.8, 0.2], [0.0, 0.0, 1.0]]).round(4)
    array([[-0.1112,  0.1112,  0.    ],
           [ 0.    , -0.2231,  0.2231],
           [ 0.    ,  0.    ,  0.    ]])
    """
    check_choice("method", method, METHODS)
    matrix = as_transition_matrix(P)
    rates_per_period = METHODS[method](matrix)
    years = check_number("horizon", horizon)
    return matrix.like(rates_per_period / years)
