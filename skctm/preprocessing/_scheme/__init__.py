"""The third stage of preprocessing: decide, once, how the histories were observed.

The *sampling* says what is dated to the day: every change ("events"), nothing ("snapshots"), or
only defaults and exits ("reviews"). The *scheme* is the sampling together with the interval between
sightings and the end of observation.

A *link* joins a rated row (its origin) to the issuer's next row (its target), and is *open* if no
row follows. A *sighting* is a link that ends in a rating, and a *round* is the sightings that are
due at about one time. A *tick* is a position among a table's sorted distinct times. A *doubt* is a
warning about the data that is kept until the caller shows it.
"""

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
