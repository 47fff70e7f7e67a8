"""Which of a model's methods a subclass has written, and the options that it leaves out."""

from typing import Any, cast

from skctm.preprocessing import observations_of

DEFAULT_OPTIONS: dict[str, Any] = {
    "scale": "auto",
    "sampling": "auto",
    "end": None,
    "freq": None,
    "by_period": False,
    "covariates": None,
    "horizon": 1.0,
}


def _depth(model: object, method: str) -> int:
    return next(i for i, cls in enumerate(type(model).__mro__) if method in vars(cls))


def overrides(model: object, method: str, *, past: str) -> bool:
    """Whether `method` was written in a subclass of the class that wrote the method `past`."""
    return hasattr(type(model), method) and _depth(model, method) < _depth(model, past)


def writes(model: object, method: str) -> bool:
    """Whether a model has its own version of a method, and not the one that every model has."""
    return overrides(model, method, past="_IS_CONTRACT")


def alters(model: object, *methods: str) -> bool:
    """Whether any of these methods may say something that the model's own chain does not."""
    return any(writes(model, name) and overrides(model, name, past="_chain") for name in methods)


def lacking(model: object, part: str, consequence: str) -> ValueError:
    """The error for an optional part of the contract that a model does not have."""
    return ValueError(f"{type(model).__name__} does not write {part}, so {consequence}.")


def options_of(model: Any) -> dict[str, Any]:
    """A model's `count_options`, with the defaults for those that it leaves out."""
    return DEFAULT_OPTIONS | cast(dict[str, Any], model.count_options())


def fitted_options(model: Any) -> dict[str, Any]:
    """The arguments of `count_transitions`, with what the fit settled in place of "auto"."""
    options = options_of(model) | {"scale": model.scale_}
    if hasattr(model, "counts_"):
        data = observations_of(model.counts_)
        options["sampling"] = data.sampling
        if options["covariates"] is not None:
            options["covariates"] = data.covariate_names
    return options
