"""A regression's coefficients and errors as labelled tables, and its lines in a summary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import stdtr, stdtrit

from skctm._utils import FloatArray, IntArray, counted, listing
from skctm.models._regression._chain import Setting
from skctm.models._regression._errors import Errors
from skctm.models._regression._logits import Logits
from skctm.models._regression._regression import Regression
from skctm.models._regression._terms import Category, Terms
from skctm.scale import RatingScale

_MOST_LISTED = 20  # more names would swamp a line of the summary
_SUMMARY_LEVEL = 0.95


@dataclass(frozen=True)
class Coefficients:
    """A logit's coefficients, in the units of its features."""

    law: Logits
    terms: Terms
    errors: Errors
    scale: RatingScale

    def by_move(self) -> pd.DataFrame:
        """Tabulate the coefficients as move × term, without each state's reference."""
        fitted = np.flatnonzero(self.law.is_free[:, 0])
        index = self._labels(fitted, np.zeros_like(fitted)).droplevel("term")
        terms = pd.Index(self.terms.names, name="term", dtype=object)
        return pd.DataFrame(self._in_own_units[fitted], index, terms)

    @cached_property
    def estimates(self) -> pd.Series:
        """The coefficients that were fitted, by move and term."""
        is_free = self.law.is_free
        return pd.Series(self._in_own_units[is_free], self._labels(*np.nonzero(is_free)))

    @property
    def _in_own_units(self) -> FloatArray:
        return np.asarray(self.law.coefficients @ self.terms.to_own_units().T)

    def _labels(self, moves: IntArray, terms: IntArray) -> pd.MultiIndex:
        """Label some coefficients. The levels keep the scale's order, so the result is sorted."""
        states = pd.Index(self.scale.states, dtype=object)
        return pd.MultiIndex(
            levels=[states, states, pd.Index(self.terms.names, dtype=object)],
            codes=[self.law.moves.origin[moves], self.law.moves.target[moves], terms],
            names=["from", "to", "term"],
        )

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the `estimates`."""
        conversion = self.terms.to_own_units()
        by_move = [conversion[np.ix_(is_free, is_free)].T for is_free in self.law.is_free]
        _, term = np.nonzero(self.law.is_free)
        values = self.errors.covariance(block_diag(*by_move), is_intercept=term == 0)
        return pd.DataFrame(values, self.estimates.index, self.estimates.index)

    @property
    def standard_errors(self) -> FloatArray:
        """The standard error of each of the `estimates`."""
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    def table(self) -> pd.DataFrame:
        """Tabulate each estimate with its error, and the p-value of its being 0."""
        t_values = self.estimates.to_numpy() / self.standard_errors
        columns = {
            "estimate": self.estimates,
            "std_error": self.standard_errors,
            "p_value": 2 * stdtr(self.errors.freedom, -abs(t_values)),
        }
        return pd.DataFrame(columns)

    def bounds(self, level: float) -> tuple[FloatArray, FloatArray]:
        """Return the lower and the upper bounds of the `estimates`, by Student's t."""
        margins = stdtrit(self.errors.freedom, (1 + level) / 2) * self.standard_errors
        values = self.estimates.to_numpy()
        return values - margins, values + margins

    @property
    def method(self) -> str:
        """How the errors were found, in words."""
        if self.errors.freedom == np.inf:
            return "for independent loans, as there are too few periods to see what they share"
        return f"allowing for a shock in each of {counted(len(self.errors.scores), 'period')}"

    def odds_ratios(self) -> pd.DataFrame:
        """Tabulate what one unit more of each term multiplies a move's odds by, with its bounds."""
        lower, upper = self.bounds(_SUMMARY_LEVEL)
        logs = pd.DataFrame({"odds ratio": self.estimates, "lower": lower, "upper": upper})
        with np.errstate(over="ignore"):  # a bound may be infinite
            return np.exp(logs[logs.index.get_level_values("term") != "intercept"])


def describe_regression(regression: Regression, setting: Setting) -> dict[str, str]:
    """Return a summary's lines on the features, and on how they change ahead."""
    encodings = regression.terms.encodings
    facts = {
        "Period": _in_words(setting.period),
        "Features": listing(encodings, _MOST_LISTED) or "none",
    }
    references = [
        f"{name}={encoding.levels[0]}"
        for name, encoding in encodings.items()
        if isinstance(encoding, Category)
    ]
    if references:
        facts["Compared with"] = listing(references, _MOST_LISTED)

    clocks = [
        f"{name} {clock.per_year:+g} a year" + (", from each move" if clock.restarts else "")
        for name, clock in regression.clocks.items()
    ]
    fixed = [name for name in regression.features.columns if name not in regression.clocks]
    facts["Clocks"] = "; ".join(clocks) or "none"
    if fixed:
        facts["Held for life"] = listing(fixed, _MOST_LISTED)

    economy = setting.economy
    if economy is not None:
        futures = [
            f"{name} stays at {level:.4g}"
            if persistence == 1
            else f"{name} returns to {level:.4g}, by {1 - persistence:.1%} of the way a period"
            for name, level, persistence in zip(
                regression.series, economy.long_run, economy.persistence, strict=True
            )
        ]
        facts["Past a scenario"] = "; ".join(futures)
    return facts


def _in_words(years: float) -> str:
    months = 12 * years
    if years < 1 and np.isclose(months, round(months)):
        return counted(round(months), "month")
    return counted(round(years, 4), "year")
