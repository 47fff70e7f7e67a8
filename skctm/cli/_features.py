"""The options that give a model its splines, clocks and macro series."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skctm._utils import Model
from skctm.cli._reporting import Mistake, refuse
from skctm.io import read_series_file


@dataclass(frozen=True)
class FeatureOptions:
    """The values of the options that `feature_options` adds."""

    spline: tuple[str, ...]
    clock: tuple[str, ...]
    exog: Path | None
    series: tuple[str, ...]
    exog_lag: int | None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "FeatureOptions":
        """Remove these options from all of a command's, and return them."""
        return cls(**{name: options.pop(name) for name in cls.__dataclass_fields__})

    def apply(self, model: Model, encoding: str | None) -> None:
        """Set the model's parameters, and refuse an option for which it has none."""
        parameters = model.get_params(deep=False)
        refuse(
            (self.spline or self.clock) and "splines" not in parameters,
            "--spline and --clock need --model regression.",
        )
        refuse(
            self.exog and "exog" not in parameters,
            "--exog needs --model regression, time-varying or one-factor.",
        )
        describes_exog = self.series or self.exog_lag is not None
        refuse(describes_exog and not self.exog, "--series and --exog-lag need --exog.")

        if self.exog is not None:
            model.set_params(exog=read_series_file(self.exog, self.series, encoding))
        if self.exog_lag is not None:
            model.set_params(exog_lag=self.exog_lag)
        if self.clock:
            model.set_params(clocks=dict(map(_parse_clock, self.clock)))
        if self.spline:  # a column with a spline need not be named twice
            columns = [name for name in self.spline if name not in model.scenario_names()]
            covariates = list(dict.fromkeys([*model.covariates, *columns]))
            model.set_params(covariates=covariates, splines=list(self.spline))


def _parse_clock(text: str) -> tuple[str, float]:
    name, _, speed = text.rpartition("=")
    try:
        return name, float(speed)
    except ValueError:
        raise Mistake(f"--clock needs COLUMN=SPEED, such as age=12, not {text!r}.") from None
