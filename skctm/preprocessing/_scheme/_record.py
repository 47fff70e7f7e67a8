"""The record of how some data was observed."""

from dataclasses import KW_ONLY, dataclass, field

import pandas as pd

from skctm._choices import SAMPLINGS
from skctm._utils import DateLike, Label, check_choice, check_number, counted, listing
from skctm.preprocessing._histories import is_last
from skctm.preprocessing._table import as_times


@dataclass(frozen=True)
class ObservationScheme:
    """How ratings were observed: decided once from the bulk of the rows, with the evidence.

    A fit keeps it as `scheme_`, and reads by it whatever it is later scored or validated on. Give
    it as `sampling` to read other rows of the same book in the same way, as in cross-validation.

    Parameters
    ----------
    sampling : {"events", "snapshots", "reviews"}
        What is dated: every change, nothing, or only defaults and exits.
    interval : float, optional
        The usual years between sightings. It stands in where rows are too few to show their own.
    shorter_intervals : tuple of (rating, float), default=()
        The ratings that are seen more often, each with its own interval.
    on_calendar : bool, default=False
        Whether sightings fall on one calendar grid, such as month ends.
    dated : tuple, optional
        Which of default, the exits and withdrawal are dated to the day. By default the rows say.
    dated_cures : bool, optional
        The same of cures.
    end : Timestamp, float or "last", optional
        The end of observation. Rows that stop well before it, or go on past it, keep their own.
    n_late_rows : int, default=0
        The stray rows that were left out, because they come long after the rest.
    of_pairs : bool, default=False
        Whether the data was pairs or a matrix, which say nothing of how a panel was observed.
    evidence : dict
        The reason for each of "sampling", "interval" and "end" that was decided, and not given.

    Examples
    --------
    >>> from skctm import TDSTEstimator
    >>> from skctm.datasets import make_panel
    >>> panel = make_panel(random_state=0)
    >>> scheme = TDSTEstimator().fit(panel).scheme_
    >>> scheme.sampling, scheme.evidence["sampling"]
    ('events', '78% of the later ratings are changes, made at any time')
    >>> TDSTEstimator(sampling=scheme).fit(panel[:500]).sampling_
    'events'
    """

    sampling: str
    _: KW_ONLY
    interval: float | None = None
    shorter_intervals: tuple[tuple[Label, float], ...] = ()
    on_calendar: bool = False
    dated: tuple[Label, ...] | None = None
    dated_cures: bool | None = None
    end: DateLike | None = None
    n_late_rows: int = 0
    of_pairs: bool = False
    evidence: dict[str, str] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_choice("sampling", self.sampling, SAMPLINGS[1:])
        if self.interval is not None:
            check_number("interval", self.interval)


def scheme_facts(scheme: ObservationScheme) -> dict[str, str]:
    """Return a summary's lines about a scheme, as text by heading. Pairs have none."""
    facts: dict[str, str] = {}
    if scheme.of_pairs:
        return facts
    because = {name: f", because {reason}" for name, reason in scheme.evidence.items()}
    if "sampling" in because:
        facts["Sampling"] = scheme.sampling + because["sampling"]
    if scheme.interval is not None:
        parts = [f"every {_in_months(scheme.interval)}" + because.get("interval", "")]
        for rating, years in scheme.shorter_intervals:
            parts.append(f"{rating} every {_in_months(years)}")
        if scheme.dated:
            parts.append(f"{listing(scheme.dated)} dated to the day")
        facts["Sightings"] = "; ".join(parts)
    if is_last(scheme.end):
        facts["Followed to"] = "each history's own last row"
    elif scheme.end is not None:
        end = as_times(pd.Index([scheme.end]), "end")
        facts["Followed to"] = end.show() + because.get("end", "")
    return facts


def _in_months(years: float) -> str:
    return counted(round(12 * years), "month")
