"""A slow, plain oracle: one issuer at a time, one year at a time, from a fit's public numbers."""

from dataclasses import dataclass, replace
from itertools import product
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


def inner_states(scale):
    """Each rating with each regime, and then the exits and default."""
    others = scale.states[len(scale.ratings) :]
    regimes = ["calm", "falling", "rising"]
    return [(rating, h) for rating in scale.ratings for h in regimes] + [
        (s, "calm") for s in others
    ]


def regime_generator(calm, scale, regimes):
    """The rates between inner states, one by one. `regimes` is laid out as `regimes_` is."""
    inner, place = inner_states(scale), scale.states.index
    rates = np.zeros((len(inner), len(inner)))
    for (a, (origin, before)), (b, (target, after)) in product(enumerate(inner), repeat=2):
        rate = np.asarray(calm)[place(origin), place(target)]
        is_rated = origin in scale.ratings
        if origin == target:
            if is_rated and (before == "calm") != (after == "calm"):
                rates[a, b] = regimes.at[after, "from calm"] + regimes.at[before, "to calm"]
        elif not is_rated or target in scale.exits:
            rates[a, b] = rate * (after == "calm")
        elif target == scale.default:
            rates[a, b] = rate * regimes.at[before, "downgrades"]
        else:
            is_down = place(target) > place(origin)
            kind, lands = ("downgrades", "falling") if is_down else ("upgrades", "rising")
            chance = regimes.at[lands, "after a move"]
            share = {lands: chance, "calm": 1 - chance}.get(after, 0)
            rates[a, b] = rate * regimes.at[before, kind] * share
    return balanced(rates)


class Hidden(Rates):
    """Rates between hidden regimes. With `law.z`, one factor shifts each year's matrix."""

    def at(self, state, years, x=None):
        inner = inner_states(self.scale)
        shown = np.array([[name == other for other in self.scale.states] for name, _ in inner])
        chances = np.array([name == state for name, _ in inner], dtype=float)
        if state in self.scale.ratings:
            chances[chances > 0] = self.law.mix(state, x)
        is_kept = np.outer(~shown[:, list(self.stops)].any(axis=1), np.ones(len(inner)))
        if not self.has_exits:
            is_kept[:, [name in self.scale.exits for name, _ in inner]] = 0
        for year in range(int(np.ceil(years))):
            rates, part = self.law(year, x), min(years - year, 1)
            if self.law.z is None:
                chances = chances @ expm(balanced(rates * is_kept) * part)
            else:
                chances = self.shift(chances, rates, year, part, shown, is_kept)
        return chances @ shown

    def shift(self, chances, rates, year, part, shown, is_kept):
        rates[-1] *= len(self.scale) - 1 not in self.stops
        base = expm(rates)
        z, correlation = self.law.z
        multiples = shifted(base @ shown, self.scale, z[year], correlation) / (base @ shown).clip(
            1e-99
        )
        matrix = base * (multiples @ shown.T) * is_kept
        matrix += np.diag(matrix.sum(axis=1) == 0)
        leaving = chances * [share_moved(staying, part) for staying in base.diagonal()]
        return chances - leaving + leaving @ (matrix / matrix.sum(axis=1, keepdims=True))

    def time_in_states(self, state, years, x=None):
        rule = Rates if self.law.z is None else Powers
        return rule.time_in_states(self, state, years, x)
