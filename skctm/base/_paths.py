"""What a model says of whole paths, and not only of where they end."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skctm._utils import (
    ByLabel,
    FloatArray,
    Label,
    Numbers,
    ScenarioLike,
    Seed,
    TableLike,
    as_labels,
    as_rng,
    check_amounts,
    check_number,
)
from skctm.base._chain import Curves, starting_states
from skctm.base._curves import IssuerLike, MatrixModel, in_each_state
from skctm.base._declaration import Question, declared
from skctm.base._released import by_rows
from skctm.preprocessing import select_covariates
from skctm.scale import labelled


class ChainModel(MatrixModel):
    """A model with every method that follows from a chain."""

    # A marker for `writes`: a method counts as a model's own only if it is defined in a subclass
    # of the nearest class that sets this.
    _IS_CONTRACT = True

    def first_passage(
        self,
        states: Label | Iterable[Label],
        times: Numbers,
        *,
        X: TableLike | None = None,
        scenario: ScenarioLike | None = None,
    ) -> pd.DataFrame:
        """Give the probability of having been in any of some states by each time.

        Parameters
        ----------
        states : label or list
            The states, such as all those below investment grade, default included.
        times : float or array-like
            Horizons in years. A model that moves in steps sees only the state at each step's end.
        X, scenario : optional
            A portfolio and a scenario, as in `default_curve`.

        Returns
        -------
        DataFrame
            Rating × time, or a row for each row of `X`. It is 1 for a rating among the `states`.

        Examples
        --------
        >>> from skctm import TDSTEstimator
        >>> from skctm.datasets import load_matrix
        >>> model = TDSTEstimator().fit_matrix(load_matrix("sp_1981_2018"))
        >>> model.first_passage(["BB", "B", "CCC", "D"], [1, 5]).loc["BBB"].round(2).tolist()
        [0.05, 0.21]
        """
        check_is_fitted(self)
        labels = as_labels(states)
        if not labels:
            raise ValueError("states is empty. Name the states to be reached.")
        space = self._state_space
        stops = np.isin(np.arange(space.n), space.positions(labels, "states"))

        def reached(curves: Curves) -> FloatArray:
            stopped = curves.stopped(stops)
            years = check_amounts("times", times)
            return stopped.on_grid(years, stops[:, None].astype(float))[:, :, 0].T

        return self._by_times(reached, times, X, scenario)

    def time_in_states(
        self, t: float, *, X: IssuerLike | None = None, scenario: ScenarioLike | None = None
    ) -> pd.DataFrame:
        """Give the years that an issuer can expect to spend in each state, out of the next `t`.

        Parameters
        ----------
        t : float
            The horizon in years. A model that moves in steps counts the whole of each step as
            spent in the state in which the step starts.
        X, scenario : optional
            One issuer's covariates and a scenario, as in `transition_matrix`.

        Returns
        -------
        DataFrame
            From × to. Each row sums to `t`.

        Examples
        --------
        >>> from skctm import CohortEstimator
        >>> CohortEstimator().fit_matrix([[0.9, 0.1]]).time_in_states(2).iloc[0].tolist()
        [1.9, 0.1]
        """
        check_is_fitted(self)
        t = check_number("t", t, positive=False)
        question = in_each_state(self, t, X, scenario)
        chain = by_rows(self, question).paths()
        return labelled(chain.time_in_states(t), self.scale_)

    def sample(
        self,
        start: ByLabel | None,
        years: float,
        random_state: Seed = None,
        *,
        X: IssuerLike | None = None,
        scenario: ScenarioLike | None = None,
    ) -> pd.DataFrame:
        """Simulate rating histories.

        Parameters
        ----------
        start : int, array-like, mapping or None
            The issuers that start in each rating; or None, for one from each row of `X`.
        years : float
            How long to run.
        random_state : int or Generator, optional
            Makes the result repeatable.
        X : DataFrame, Series or dict, optional
            The covariates of all the issuers; or, without `start`, a portfolio.
        scenario : DataFrame or dict, optional
            Future values of the series in `scenario_names`.

        Returns
        -------
        DataFrame
            A simulated panel, dated in years, with a closing row for each survivor.
        """
        check_is_fitted(self)
        years = check_number("years", years)
        if start is None and X is not None:
            frame, codes, is_rated = self._rated_rows(X)
            question = Question(codes, years, frame[is_rated], scenario)
            rows = np.arange(len(codes))
        else:
            question = in_each_state(self, years, X, scenario)
            rows = starting_states(start, self.scale_)
        chain = by_rows(self, question.from_today()).paths()
        panel = chain.sample(rows, years, as_rng(random_state))
        if question.table is not None:
            covariates = select_covariates(question.table, declared(self).covariates)
            for name, column in covariates.items():
                source_rows = rows[panel["id"]]
                panel[name] = column.array[source_rows]
            for name, clock in declared(self).clocks:
                if clock.restarts:  # make_transitions works out the time in a rating
                    del panel[name]
                else:
                    panel[name] += clock.per_year * (panel["date"] - chain.today)
        return panel
