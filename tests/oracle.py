"""A slow, plain oracle: one issuer at a time, one year at a time, from a fit's public numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import norm


def scaled(generator, scale, up, down):
    """Upgrades, and downgrades with defaults, times their factors. Exits and cures stay."""
    rates = np.array(generator)
    n_ratings = len(scale.ratings)
    for origin in range(n_ratings):
        rates[origin, :origin] *= up
        rates[origin, origin + 1 : n_ratings] *= down
        rates[origin, -1] *= down
    return balanced(rates)


def balanced(rates):
    rates = rates - np.diag(rates.diagonal())
    return rates - np.diag(rates.sum(axis=1))


def shifted(matrix, scale, z, correlation):
    """Belkin's shift of each row's ratings and default, which leaves the exits alone."""
    matrix = np.array(matrix)
    moved = [i for i, state in enumerate(scale.states) if state not in scale.exits]
    for row in matrix:
        if total := row[moved].sum():
            or_worse = (row[moved][::-1].cumsum()[::-1] / total).clip(0, 1)
            or_worse[: row[moved].nonzero()[0][0] + 1] = 1
            cuts = (norm.ppf(or_worse) - correlation**0.5 * z) / (1 - correlation) ** 0.5
            row[moved] = -np.diff(norm.cdf(cuts), append=0) * total
    return matrix


def share_moved(staying, part):
    return part if staying > 1 - 1e-12 else (1 - staying**part) / (1 - staying)


@dataclass(frozen=True)
class Oracle:
    """`law(year, x)` gives a year's rates or matrix for an issuer with the covariate x, or None."""

    scale: Any
    law: Any
    stops: tuple = ()
    has_exits: bool = True

    def stopped(self, states):
        return replace(self, stops=tuple(self.scale.states.index(state) for state in states))

    def first_defaults(self):
        return self.stopped([self.scale.default])

    def at(self, state, years, x=None):
        chances = np.eye(len(self.scale))[self.scale.states.index(state)]
        for year in range(int(np.ceil(years))):
            chances = self.move(chances, year, min(years - year, 1), x)
        return chances

    def restricted(self, year, x):
        table = np.array(self.law(year, x))
        if not self.has_exits:
            table[:, len(self.scale.ratings) : -1] = 0
        table[list(self.stops)] = 0
        return table


class Rates(Oracle):
    def move(self, chances, year, part, x):
        return chances @ expm(balanced(self.restricted(year, x)) * part)

    def time_in_states(self, state, years, x=None):
        return quad_vec(lambda t: self.at(state, t, x), 0, years, points=range(1, int(years) + 1))[
            0
        ]


class Clock(Rates):
    """One generator on the clock of a CIR process: the bond formula for each eigenvalue."""

    def at(self, state, years, x=None):
        kappa, sigma, x0 = self.law.terms
        values, vectors = np.linalg.eig(balanced(self.restricted(0, x)))
        root = np.sqrt(kappa**2 - 2 * sigma**2 * values + 0j)
        grown = np.expm1(root * years)
        divisor = (root + kappa) * grown + 2 * root
        level = (2 * root * np.exp((root + kappa) * years / 2) / divisor) ** (2 * kappa / sigma**2)
        matrix = (vectors * level * np.exp(2 * values * grown / divisor * x0)) @ np.linalg.inv(
            vectors
        )
        return matrix.real[self.scale.states.index(state)]


class Powers(Oracle):
    """Within a year, the loans that still run end at one steady rate."""

    def matrix(self, year, x):
        table = self.restricted(year, x)
        table += np.diag(table.sum(axis=1) == 0)
        return table / table.sum(axis=1, keepdims=True)

    def move(self, chances, year, part, x):
        after = chances @ self.matrix(year, x)
        running = [i for i in range(len(self.scale.ratings)) if i not in self.stops]
        before = chances[running].sum()
        staying = after[running].sum() / before if before else float(after[running].any())
        return chances + share_moved(staying, part) * (after - chances)

    def time_in_states(self, state, years, x=None):
        starts = np.arange(years)
        return np.diff(starts, append=years) @ [self.at(state, start, x) for start in starts]


class Shifts(Powers):
    """Within a year, each state is left at the steady rate that the base gives it."""

    def restricted(self, year, x):
        stops_at_default = len(self.scale) - 1 in self.stops
        return Oracle.restricted(replace(self, law=self.law[stops_at_default]), year, x)

    def move(self, chances, year, part, x):
        base = self.law[len(self.scale) - 1 in self.stops](None, x)
        leaving = chances * [share_moved(staying, part) for staying in base.diagonal()]
        return chances - leaving + leaving @ self.matrix(year, x)
