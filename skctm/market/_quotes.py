"""Reading market quotes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skctm._utils import FloatArray, IntArray, check_amounts
from skctm.market._contracts import check_coupons, check_maturities
from skctm.preprocessing import as_frame, cite_rows, rating_codes
from skctm.scale import STANDARD, RatingScale, ScaleLike, states_of

# The widest believable median spread of the ratings down to each of these.
_WIDEST = {"A-": 0.07, "BBB-": 0.12}
KINDS = {"spread": "par", "zero": "zero", "price": "price"}


@dataclass(frozen=True)
class Instruments:
    """What each row of `X` describes."""

    scale: RatingScale
    ratings: IntArray
    maturities: FloatArray
    coupons: FloatArray

    @classmethod
    def read(cls, X: Any, scale: ScaleLike, quote: str) -> "Instruments":
        """Check a table with `rating`, `maturity` and, for prices, `coupon`."""
        frame = as_frame(X, ["rating", "maturity", "coupon"][: 3 if quote == "price" else 2])
        if not len(frame):
            raise ValueError("X has no rows. Check any filter on it.")
        (ratings,), scale = rating_codes(frame, ["rating"], scale)
        if scale.default is None:
            raise ValueError("Spreads need a scale with a default state. Pass RatingScale([...]).")
        if scale.exits or scale.cures:
            raise ValueError("Quotes say nothing of exits or cures. Use a scale without them.")
        if (unrated := (ratings < 0) | ~states_of(scale).is_rating(ratings)).any():
            raise ValueError(
                f"{cite_rows(frame, unrated)}: the rating is missing, withdrawn or default, and a "
                "quote needs a live one. Drop such rows."
            )
        coupons = check_coupons(frame["coupon"]) if quote == "price" else np.zeros(len(frame))
        return cls(scale, ratings, check_maturities(frame["maturity"], "maturity"), coupons)

    def read_quotes(self, y: Any, quote: str) -> FloatArray:
        """Check the quotes, and refuse those that look to be in other units."""
        name = "y, the prices," if quote == "price" else "y, the spreads,"
        if y is None:
            raise ValueError(f"{name} must be given: one for each row of X.")
        values = check_amounts(name, np.ravel(y) if np.shape(y)[1:] == (1,) else y, positive=True)
        if len(values) != len(self.ratings):
            raise ValueError(f"y has {len(values):,} values for {len(self.ratings):,} rows of X.")
        middle = np.median(values)
        if quote == "price":
            if not 5 < middle < 300:
                raise ValueError(
                    f"The median price is {middle:g}, but prices must be per 100 of face value."
                )
            return values
        ranks = np.array(states_of(self.scale).ranks or [len(STANDARD)] * len(self.scale))[
            self.ratings
        ]
        groups = [(values[ranks <= STANDARD.index(worst)], most) for worst, most in _WIDEST.items()]
        too_wide = any(len(group) and np.median(group) > most for group, most in groups)
        if values.max() > 3 or middle > 0.6 or too_wide:
            raise ValueError(
                f"The spreads have the median {middle:g} and reach {values.max():g}, so they look "
                "like basis points or percent. Give decimals: 0.012 for 120 basis points. For "
                'bond prices, pass quote="price".'
            )
        return values
