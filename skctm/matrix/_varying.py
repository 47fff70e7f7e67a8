"""Generators that change over time (Martin 2021, section 3)."""

from collections.abc import Iterable

import numpy as np

from skctm._utils import FloatArray, Matrix, MatrixLike, Numbers, check_amounts
from skctm.matrix._checks import as_generator, with_diagonal
from skctm.matrix._exponential import exponential


def split_generator(G: MatrixLike) -> tuple[Matrix, Matrix]:
    """Split a generator into its upgrade-only and downgrade-only parts (Martin 2021, eq. 10).

    Parameters
    ----------
    G : array-like or DataFrame
        A generator, best state first.

    Returns
    -------
    upward, downward : ndarray or DataFrame
        Two generators that sum to `G`. Default is a downgrade.

    Examples
    --------
    >>> upward, downward = split_generator([[-0.2, 0.2], [0.1, -0.1]])
    >>> upward.tolist()
    [[0.0, 0.0], [0.1, -0.1]]
    """
    generator = as_generator(G)
    upward = with_diagonal(np.tril(generator.values, -1))
    downward = with_diagonal(np.triu(generator.values, 1))
    return generator.like(upward), generator.like(downward)


def ordered_exponential(generators: Iterable[MatrixLike], durations: Numbers) -> Matrix:
    """Give the transition matrix when several generators hold one after another.

    This is the product of their exponentials, and not the exponential of their sum: a good year
    before a bad one differs from the reverse (Martin 2021, section 3.1).

    Parameters
    ----------
    generators : iterable of array-like or DataFrame
        The generators, earliest first.
    durations : float or array-like
        The years for which each holds.

    Returns
    -------
    ndarray or DataFrame

    Examples
    --------
    >>> falls, recovers = [[-1, 1], [0, 0]], [[0, 0], [1, -1]]
    >>> ordered_exponential([falls, recovers], [1, 1])[0].round(4)
    array([0.7675, 0.2325])
    """
    checked = [as_generator(G, f"generators[{i}]") for i, G in enumerate(generators)]
    years = check_amounts("durations", durations)
    if np.ndim(durations) == 0:
        years = years.repeat(len(checked))
    if not checked or len(years) != len(checked):
        raise ValueError(
            f"There are {len(checked)} generators and {len(years)} durations. "
            "Give at least one generator, and a duration for each."
        )

    first = checked[0]
    product: FloatArray = np.eye(len(first.values))
    for i, generator in enumerate(checked):
        if generator.names != first.names:
            raise ValueError(f"generators[{i}] must have the first one's states, in its order.")
        product = product @ exponential(generator.values, years[i])
    return first.like(product / product.sum(axis=1, keepdims=True))
