"""Telling when a subclass has changed a method, so that no short cut may pass it by."""


def _depth(model: object, method: str) -> int:
    return next(i for i, cls in enumerate(type(model).__mro__) if method in vars(cls))


def overrides(model: object, method: str, *, past: str) -> bool:
    """Whether `method` was written in a subclass of the class that wrote the method `past`."""
    return _depth(model, method) < _depth(model, past)


def writes(model: object, method: str) -> bool:
    """Whether a model has its own version of a method, and not that of this package's bases."""
    return not type(model).__mro__[_depth(model, method)].__module__.startswith(f"{__package__}.")
