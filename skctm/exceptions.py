"""The warnings that skctm gives. Bad input raises a plain ``ValueError``."""

__all__ = ["DataWarning", "ModelWarning"]


class DataWarning(UserWarning):
    """Something in the input was left out, settled by a rule, or never observed.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)  # stop at any doubt about the data
    """


class ModelWarning(UserWarning):
    """A result was computed as asked, but has a flaw that its user must know of.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ModelWarning)
    """
