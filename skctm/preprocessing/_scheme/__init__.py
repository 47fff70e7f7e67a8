"""The third stage: how the histories were observed, decided once."""

from skctm.preprocessing._scheme._doubts import ChangesOnlyAtReviews as ChangesOnlyAtReviews
from skctm.preprocessing._scheme._gaps import Gaps as Gaps, quantile as quantile, slack as slack
from skctm.preprocessing._scheme._observed import Observed as Observed
from skctm.preprocessing._scheme._observing import (
    observe_histories as observe_histories,
    observe_panel as observe_panel,
)
from skctm.preprocessing._scheme._reading import Reading as Reading
from skctm.preprocessing._scheme._record import (
    ObservationScheme as ObservationScheme,
    scheme_facts as scheme_facts,
)
from skctm.preprocessing._scheme._sampling import EventsOnGrid as EventsOnGrid
from skctm.preprocessing._scheme._schedule import Schedule as Schedule
from skctm.preprocessing._scheme._settling import settle_pairs as settle_pairs
