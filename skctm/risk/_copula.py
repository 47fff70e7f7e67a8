"""What links the issuers of a portfolio: their sectors' factors, and the copula.

An issuer's *asset return* is (√ρ Z + √(1 - ρ) ε) / s, where Z is its sector's factor, ε its own
shock, and both are standard normal. The *stretch* s is 1 in the normal copula. In Student's it is
√(χ² / df), and all issuers share it. The *scores* are the independent normal numbers behind the
factors and the stretch.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from skctm._utils import (
    TINY,
    FloatArray,
    IntArray,
    Label,
    MatrixLike,
    check_number,
    collect_warnings,
    listing,
    warn,
)
from skctm.matrix import check_correlation
from skctm.preprocessing import cite_rows
from skctm.risk._portfolio import Portfolio, checked_numbers

SectorCorrelation: TypeAlias = float | MatrixLike | None

_ROUNDING = 1e-8  # in a correlation matrix's entries and eigenvalues
_DECIMALS = 4  # of the nearest valid matrix, as the message shows it
_MOST_SECTORS_SHOWN = 15
_FEWEST_DF = 1.0  # below this, Student's quantiles overflow


class Copula(NamedTuple):
    """The law of the factors. `loadings` is sector × score, with the main score first."""

    loadings: FloatArray
    df: float | None

    @property
    def n_scores(self) -> int:
        """The number of normal numbers in a draw. With `df`, the last sets the stretch."""
        return int(self.loadings.shape[1]) + (self.df is not None)

    def cuts(self, probabilities: FloatArray) -> FloatArray:
        """Return the asset returns below which issuers lie with some probabilities."""
        probabilities = probabilities.clip(0.0, 1.0)
        if self.df is None:
            return np.asarray(ndtri(probabilities))
        is_inside = (probabilities > 0) & (probabilities < 1)
        cuts = np.where(is_inside, stdtrit(self.df, probabilities), ndtri(probabilities))
        return np.asarray(cuts)

    def factors(self, scores: FloatArray) -> FloatArray:
        """Return draw × sector, from draw × score."""
        return scores[:, : self.loadings.shape[1]] @ self.loadings.T

    def stretches(self, scores: FloatArray) -> FloatArray:
        """Return draw × 1. A low score gives a small stretch, under which many issuers move."""
        if self.df is None:
            return np.ones((len(scores), 1))
        return np.asarray(np.sqrt(chdtri(self.df, ndtr(-scores[:, -1:])) / self.df).clip(TINY))


class Links(NamedTuple):
    """The copula, and each position's place in it. Issuers and sectors are numbered from 0."""

    copula: Copula
    issuer: IntArray
    sector: IntArray
    correlation: FloatArray

    @classmethod
    def of(
        cls,
        loans: Portfolio,
        correlation: float | str,
        issuer: Label | None,
        sector: Label | None,
        sector_correlation: SectorCorrelation,
        df: float | None,
    ) -> "Links":
        """Check the arguments, and read the columns that they name."""
        n_loans = len(loans.table)
        if isinstance(correlation, str):
            correlations = checked_numbers(loans.column(correlation), "correlation")
        else:
            correlations = np.full(n_loans, check_correlation(correlation))
        if df is not None and check_number("df", df) < _FEWEST_DF:
            raise ValueError(f"df must be 1 or more, such as 8, not {df!r}.")
        if (sector is None) != (sector_correlation is None):
            raise ValueError(
                "Give both sector, which names a column, and sector_correlation, which is a number "
                "or a table of sector × sector."
            )

        issuers = np.arange(n_loans)
        if issuer is None:
            _warn_of_repeats(loans.table)
        else:
            issuers, _ = _numbered(loans, issuer)
        sectors = np.zeros(n_loans, dtype=np.int64)
        loadings: FloatArray = np.ones((1, 1))
        if sector is not None:
            sectors, names = _numbered(loans, sector)
            loadings = _loadings(_between(sector_correlation, names))
            require_one_per_issuer(loans, issuers, sectors, repr(sector))
        return cls(Copula(loadings, df), issuers, sectors, correlations)


def require_one_per_issuer(
    loans: Portfolio, issuers: IntArray, values: IntArray | FloatArray, what: str
) -> None:
    """Refuse positions of one issuer that differ in `values`."""
    _, first_positions = np.unique(issuers, return_index=True)
    differs = values != values[first_positions[issuers]]
    if differs.any():
        raise ValueError(
            f"{cite_rows(loans.table, differs)}: another position in the same issuer has another "
            f"{what}. Give each issuer one."
        )


def _numbered(loans: Portfolio, name: Label) -> tuple[IntArray, pd.Index]:
    """Return the number of each row's value in a column, and the distinct values."""
    codes, values = pd.factorize(loans.column(name))
    if (codes < 0).any():
        raise ValueError(f"{cite_rows(loans.table, codes < 0)}: {name} is missing. Fill it in.")
    return codes, pd.Index(values, dtype=object)


def _warn_of_repeats(table: pd.DataFrame) -> None:
    for name in table.columns.intersection(["issuer", "id"]):
        is_repeated = table[name].duplicated().to_numpy()
        if is_repeated.any():
            warn(
                f"{cite_rows(table, is_repeated)}: the {name} repeats, but each row defaults on "
                f"its own, which makes the tail too thin. Pass issuer={name!r}."
            )


def _between(given: SectorCorrelation, sectors: pd.Index) -> FloatArray:
    """Return the checked correlations between the factors of some sectors, in their order."""
    n_sectors = len(sectors)
    table = pd.DataFrame(given) if isinstance(given, dict) else given
    if not isinstance(table, pd.DataFrame):
        values = np.asarray(table, dtype=float)
        if values.ndim == 0:
            values = np.where(np.eye(n_sectors), 1.0, values)
            table = pd.DataFrame(values, sectors, sectors)
        else:
            table = pd.DataFrame(np.atleast_2d(values))

    if not table.index.is_unique or sorted(map(sector_name, table.index)) != sorted(
        map(sector_name, table.columns)
    ):
        raise ValueError("sector_correlation must have each sector once, as a row and as a column.")
    table = table.rename(index=sector_name, columns=sector_name)
    table = table[table.index].astype(float)
    _require_valid(table)

    places = table.index.get_indexer(sectors.map(sector_name))
    off_diagonal = table.to_numpy()[~np.eye(len(table), dtype=bool)]
    needs_no_labels = len(table) == n_sectors and len(set(off_diagonal)) <= 1
    if needs_no_labels and not isinstance(given, pd.DataFrame | dict):
        return np.asarray(table)
    if (places < 0).any():
        raise ValueError(
            f"sector_correlation lacks {listing(map(repr, sectors[places < 0]))}. Give a DataFrame "
            "whose rows and columns are labelled by sector."
        )
    return np.asarray(table.iloc[places, places])


def sector_name(sector: Label) -> str:
    """Return a sector as text, so that 10, 10.0 and "10" from different files are one."""
    return str(sector).removesuffix(".0")


def _require_valid(table: pd.DataFrame) -> None:
    """Refuse a table that is no correlation matrix, and offer the nearest that is one."""
    matrix = table.to_numpy()
    if not (abs(matrix) <= 1 + _ROUNDING).all():
        raise ValueError("sector_correlation must hold numbers from -1 to 1, with none missing.")
    symmetric = (matrix + matrix.T) / 2
    least = np.linalg.eigvalsh(symmetric).min()
    if abs(matrix - symmetric).max() > _ROUNDING:
        fault = "it is not symmetric"
    elif abs(matrix.diagonal() - 1).max() > _ROUNDING:
        fault = "its diagonal is not 1"
    elif least < -_ROUNDING:
        fault = f"it is not positive semi-definite, since it has the eigenvalue {least:.3g}"
    else:
        return

    from statsmodels.stats.correlation_tools import corr_nearest  # it is slow to import

    np.fill_diagonal(symmetric, 1.0)
    margin = len(matrix) * 10.0**-_DECIMALS  # so that the rounded matrix is valid too
    with collect_warnings():  # of its limit on steps, which it always reaches
        nearest = corr_nearest(symmetric, threshold=margin).round(_DECIMALS)
    offer = pd.DataFrame(nearest, table.index, table.columns)
    raise ValueError(
        f"sector_correlation is no correlation matrix: {fault}. The nearest valid one differs by "
        f"at most {abs(nearest - matrix).max():.2g}, and statsmodels' corr_nearest gives it:\n"
        + offer.to_string(max_rows=_MOST_SECTORS_SHOWN, max_cols=_MOST_SECTORS_SHOWN)
    )


def _loadings(correlations: FloatArray) -> FloatArray:
    """Return the principal components as sector × score, each with a sum of 0 or more."""
    values, vectors = np.linalg.eigh(correlations)
    is_kept = values > _ROUNDING
    loadings = (vectors[:, is_kept] * np.sqrt(values[is_kept]))[:, ::-1]
    return np.asarray(loadings * np.where(loadings.sum(axis=0) < 0, -1, 1))
