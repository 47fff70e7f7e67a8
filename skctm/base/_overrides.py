"""Which of a model's methods a subclass has overridden, and how the model reads data."""

from dataclasses import replace

from skctm._utils import Model, NotApplicableError, is_auto
from skctm.preprocessing import Grid, Reading, observations_of


def _depth(model: object, method: str) -> int:
    """Return the position, in the model's MRO, of the first class that defines `method`."""
    lineage = type(model).__mro__
    return next(depth for depth, cls in enumerate(lineage) if method in vars(cls))


def overrides(model: object, method: str, *, past: str) -> bool:
    """Say whether `method` is defined earlier in the model's MRO than the attribute `past`."""
    return hasattr(type(model), method) and _depth(model, method) < _depth(model, past)


def writes(model: object, method: str) -> bool:
    """Whether a model has its own version of a method, and not the one that every model has."""
    return overrides(model, method, past="_IS_CONTRACT")


def alters(model: object, *methods: str) -> bool:
    """Say whether any of `methods` is overridden in or below the class that defines `chain`.

    Such a method may give answers that the model's own chain does not.
    """
    return any(
        writes(model, name) and _depth(model, name) <= _depth(model, "chain") for name in methods
    )


def lacking(model: object, part: str, consequence: str) -> ValueError:
    """Build, but do not raise, the error for an optional method that a model does not have."""
    return NotApplicableError(f"{type(model).__name__} does not write {part}, so {consequence}.")


def reading_of(model: Model) -> Reading:
    """How a model reads data: its `count_options`, with defaults for those that it leaves out."""
    options = model.count_options()
    names = Reading().arguments()
    given = {name: options[name] for name in names if name in options}
    return Reading(**given)


def fitted_reading(model: Model) -> Reading:
    """Return `reading_of(model)`, with the scale, period, covariates and sampling of the fit."""
    reading = replace(reading_of(model), scale=model.scale_)
    if not hasattr(model, "counts_"):
        return reading
    data = observations_of(model.counts_)
    if is_auto(reading.freq):
        months = max(round(12 * getattr(model, "period_", 1.0)), 1)
        grid = data.grid or Grid(months, offset=0, dated=True)
        reading = replace(reading, freq=grid.freq)
    if reading.covariates is not None:
        reading = replace(reading, covariates=data.covariate_names)
    # Pairs say nothing of a panel, so a sampling that was given still holds for one.
    if reading.sampling == "auto" or not data.scheme.of_pairs:
        reading = replace(reading, sampling=data.scheme)
    return reading
