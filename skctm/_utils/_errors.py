"""The kinds of bad input that some code tells apart. To a user, each is a ValueError."""


class NotApplicableError(ValueError):
    """A sound question that this data or this model cannot answer. A report goes on without it."""


class RowError(ValueError):
    """Something is wrong in a row or line, which the message names first."""


class UnknownRatingError(RowError):
    """A symbol is not on the scale."""


class RatesError(RowError):
    """A column of counts holds rates, so its table may be a matrix."""
