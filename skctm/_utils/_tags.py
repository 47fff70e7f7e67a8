"""The tags that tell scikit-learn what input the estimators accept."""

from sklearn.utils import Tags


class TakesTables:
    """A mixin for estimators whose `X` is a table with text, categories and missing values."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        tags.input_tags.allow_nan = True
        tags.input_tags.two_d_array = False
        return tags
