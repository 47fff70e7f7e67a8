"""Which of a model's methods a subclass has written, and the options that it leaves out."""

from dataclasses import replace

from skctm._utils import Model, NotApplicableError
from skctm.preprocessing import Reading, observations_of


def _depth(model: object, method: str) -> int:
    """How many classes above the model's own is the nearest that wrote a method."""
    lineage = type(model).__mro__
    return next(depth for depth, cls in enumerate(lineage) if method in vars(cls))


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
    return NotApplicableError(f"{type(model).__name__} does not write {part}, so {consequence}.")


def reading_of(model: Model) -> Reading:
    """How a model reads data: its `count_options`, with defaults for those that it leaves out."""
    options = model.count_options()
    names = Reading().arguments()
    given = {name: options[name] for name in names if name in options}
    return Reading(**given)


def fitted_reading(model: Model) -> Reading:
    """The same, with what the fit settled in place of "auto"."""
    reading = replace(reading_of(model), scale=model.scale_)
    if not hasattr(model, "counts_"):
        return reading
    data = observations_of(model.counts_)
    if reading.covariates is not None:
        reading = replace(reading, covariates=data.covariate_names)
    # Pairs say nothing of a panel, so a sampling that was given still holds for one.
    if reading.sampling == "auto" or not data.scheme.of_pairs:
        reading = replace(reading, sampling=data.scheme)
    return reading
