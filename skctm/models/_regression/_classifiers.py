"""The law in which a user's classifier takes the logit's place."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skctm._utils import BoolArray, FloatArray, IntArray, Model
from skctm.models._regression._logits import StateRows
from skctm.models._regression._moves import Moves

# Many classifiers split their rows five ways, and fail on a class with fewer members. Such a move
# keeps its plain rate.
_FEWEST_EVENTS = 5
# Equal pairs were merged. A classifier gets them back one by one, unless that makes more rows than
# this, as it does where the weights are amounts of money.
_MOST_REPEATED_ROWS = 10_000_000


class _Fitted(NamedTuple):
    """One state's classifier, the terms that it reads, and the moves that are its classes."""

    classifier: Model
    terms: IntArray
    moves: IntArray


@dataclass(frozen=True)
class Classifiers:
    """The classifiers share out the plain rates of their moves. Other moves keep theirs."""

    moves: Moves
    by_state: dict[int, _Fitted]

    def chances(self, design: FloatArray) -> FloatArray:
        """Return the probabilities of the moves, as move × row."""
        plain = self.moves.normalised(self.moves.count.copy())
        chances = plain[:, None].repeat(design.shape[1], axis=1)
        for classifier, terms, moves in self.by_state.values():
            predicted = np.asarray(classifier.predict_proba(design[terms].T), dtype=float)
            if not (predicted >= 0).all():
                raise ValueError(
                    f"{type(classifier).__name__}.predict_proba gave a negative or missing "
                    "probability. Use another estimator."
                )
            chances[moves] = plain[moves].sum() * predicted.T
        return self.moves.normalised(chances)  # some classifiers work in single precision


def fit_classifiers(
    estimator: Model, moves: Moves, by_state: Iterable[StateRows], uses: BoolArray
) -> Classifiers:
    """Fit a clone of `estimator` for each state, on the terms that any of its moves `uses`."""
    fitted = {}
    for rows in by_state:
        seen = moves.seen_from(rows.state)
        terms = 1 + np.flatnonzero(uses[seen, 1:].any(axis=0))
        is_common = moves.count[seen] >= _FEWEST_EVENTS
        if is_common.sum() <= 1 or not len(terms):
            continue
        kept = np.flatnonzero(is_common[rows.outcome])
        label_of_outcome = is_common.cumsum() - 1  # some classifiers need labels without gaps
        labels = label_of_outcome[rows.outcome[kept]]
        classifier = _fit(estimator, rows.design[np.ix_(terms, kept)].T, labels, rows.weight[kept])
        fitted[rows.state] = _Fitted(classifier, terms, seen[is_common][classifier.classes_])
    return Classifiers(moves, fitted)


def _fit(estimator: Model, X: FloatArray, labels: IntArray, weight: FloatArray) -> Model:
    """Fit a clone on weighted rows, by repeating them if that can be done."""
    classifier = clone(estimator)
    are_whole = (weight % 1 == 0).all()
    if are_whole and weight.sum() <= max(_MOST_REPEATED_ROWS, len(weight)):
        repeats = weight.astype(np.int64)
        return classifier.fit(X.repeat(repeats, axis=0), labels.repeat(repeats))

    last_step = classifier
    keyword = "sample_weight"
    if isinstance(classifier, Pipeline):
        name, last_step = classifier.steps[-1]
        keyword = f"{name}__sample_weight"
    if not has_fit_parameter(last_step, "sample_weight"):
        raise ValueError(
            f"{type(last_step).__name__} takes no sample_weight, and these pairs have weights. "
            "Leave them out, or use another estimator."
        )
    return classifier.fit(X, labels, **{keyword: weight})
