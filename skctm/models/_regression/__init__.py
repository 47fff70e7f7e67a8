"""`TransitionRegression`: a logit for each starting state, and the chain of loans that age.

A row's *inputs* are its covariates and its period's macro series. A transformer may turn them into
other *features*. Each feature is encoded as one or more *terms*, and a *law* gives the probability
of each *move* from the terms. Staying in a state counts as one of its moves.
"""

from skctm.models._regression._model import TransitionRegression as TransitionRegression
