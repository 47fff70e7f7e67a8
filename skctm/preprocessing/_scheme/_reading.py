"""The options by which a table is read and counted."""

from dataclasses import dataclass
from typing import Any

from skctm._choices import SAMPLINGS
from skctm._utils import Columns, DateLike, check_choice
from skctm.preprocessing._scheme._record import ObservationScheme
from skctm.scale import ScaleLike


@dataclass(frozen=True)
class Reading:
    """The arguments of `count_transitions` that do not belong to the rows."""

    scale: ScaleLike = "auto"
    sampling: str | ObservationScheme = "auto"
    end: DateLike | None = None
    freq: str | None = None
    by_period: bool = False
    covariates: Columns | None = None
    horizon: float = 1.0

    def __post_init__(self) -> None:
        if self.scheme is None:
            check_choice("sampling", self.sampling, SAMPLINGS)

    @property
    def scheme(self) -> ObservationScheme | None:
        """The scheme that was decided before, if any."""
        return self.sampling if isinstance(self.sampling, ObservationScheme) else None

    @property
    def panel_scheme(self) -> ObservationScheme | None:
        """The earlier scheme, or None if there is none or it came from pairs and not a panel."""
        scheme = self.scheme
        if scheme is None or scheme.of_pairs:
            return None
        return scheme

    @property
    def panel_sampling(self) -> str:
        """The sampling by which to read a panel, or "auto"."""
        if isinstance(self.sampling, str):
            return self.sampling
        return "auto" if self.sampling.of_pairs else self.sampling.sampling

    @property
    def period(self) -> str:
        """The frequency to use where one is required: `freq`, or else year ends."""
        return self.freq or "YE"

    def arguments(self) -> dict[str, Any]:
        """Return these options as keyword arguments for `count_transitions`."""
        return dict(vars(self))
