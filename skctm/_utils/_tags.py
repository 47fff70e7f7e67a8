"""What scikit-learn is told of our input."""

from sklearn.utils import Tags


class TakesTables:
    """An estimator whose `X` is a table with text, categories and gaps."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        tags.input_tags.allow_nan = True
        tags.input_tags.two_d_array = False
        return tags
