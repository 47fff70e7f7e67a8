"""Reading market quotes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skctm._utils import FloatArray, IntArray, Numbers, TableLike, check_amounts
from skctm.market._contracts import check_coupons, check_maturities
from skctm.preprocessing import as_frame, cite_rows, rating_codes
from skctm.scale import STANDARD, RatingScale, ScaleLike, states_of

# The kind of contract behind each kind of quote.
KINDS = {"spread": "par", "zero": "zero", "price": "price"}

# A median price outside these is taken to be per 1 or per 1,000 of face value.
_LOWEST_MEDIAN_PRICE = 5
_HIGHEST_MEDIAN_PRICE = 300
# Spreads wider than these are taken to be in percent or basis points. The limits are on any one
# spread, on the median of all, and on the median of those rated at least A-, or at least BBB-.
_WIDEST_SPREAD = 3
_WIDEST_MEDIAN = 0.6
_WIDEST_MEDIAN_DOWN_TO = {"A-": 0.07, "BBB-": 0.12}


@dataclass(frozen=True)
class Instruments:
    """The instruments that are quoted, with an entry in each array for each row of `X`.

    `ratings` are codes on `scale`, and `maturities` are in years. `coupons` are yearly decimals,
    and are 0 unless the quotes are prices.
    """

    scale: RatingScale
    ratings: IntArray
    maturities: FloatArray
    coupons: FloatArray
    recoveries: FloatArray
    """NaN where a row has none of its own."""

    @classmethod
    def read(cls, X: TableLike, scale: ScaleLike, quote: str) -> "Instruments":
        """Check a table with `rating`, `maturity` and, for prices, `coupon`."""
        columns = ["rating", "maturity"]
        if quote == "price":
            columns.append("coupon")
        frame = as_frame(X, columns)
        if not len(frame):
            raise ValueError("X has no rows. Check any filter on it.")

        (ratings,), scale = rating_codes(frame, ["rating"], scale)
        if scale.default is None:
            raise ValueError("Spreads need a scale with a default state. Pass RatingScale([...]).")
        if scale.exits or scale.cures:
            raise ValueError("Quotes say nothing of exits or cures. Use a scale without them.")
        is_unrated = (ratings < 0) | ~states_of(scale).is_rating(ratings)
        if is_unrated.any():
            raise ValueError(
                f"{cite_rows(frame, is_unrated)}: the rating is missing, withdrawn or default, and "
                "a quote needs a live one. Drop such rows."
            )

        coupons = check_coupons(frame["coupon"]) if quote == "price" else np.zeros(len(frame))
        maturities = check_maturities(frame["maturity"], "maturity")
        return cls(scale, ratings, maturities, coupons, _recoveries(frame))

    def recoveries_or(self, usual: float) -> FloatArray:
        """Return each row's recovery, which is `usual` if it has none."""
        return np.where(np.isnan(self.recoveries), usual, self.recoveries)

    def read_quotes(self, y: Numbers | None, quote: str) -> FloatArray:
        """Check the quotes, and refuse those that look to be in other units."""
        name = "y, the prices," if quote == "price" else "y, the spreads,"
        if y is None:
            raise ValueError(f"{name} must be given: one for each row of X.")
        is_one_column = np.shape(y)[1:] == (1,)
        if is_one_column:
            y = np.ravel(y)
        quotes = check_amounts(name, y, positive=True)
        if len(quotes) != len(self.ratings):
            raise ValueError(f"y has {len(quotes):,} values for {len(self.ratings):,} rows of X.")

        median = np.median(quotes)
        if quote == "price":
            if not _LOWEST_MEDIAN_PRICE < median < _HIGHEST_MEDIAN_PRICE:
                raise ValueError(
                    f"The median price is {median:g}, but prices must be per 100 of face value."
                )
        elif (
            quotes.max() > _WIDEST_SPREAD
            or median > _WIDEST_MEDIAN
            or self._too_wide_for_good_ratings(quotes)
        ):
            raise ValueError(
                f"The spreads have the median {median:g} and reach {quotes.max():g}, so they look "
                "like basis points or percent. Give decimals: 0.012 for 120 basis points. For "
                'bond prices, pass quote="price".'
            )
        return quotes

    def _too_wide_for_good_ratings(self, spreads: FloatArray) -> bool:
        """Tell whether the investment-grade spreads are too wide to be decimals.

        It is False unless the scale has agency symbols, which show what is investment grade.
        """
        rank_of_rating = states_of(self.scale).ranks
        if not rank_of_rating:
            return False
        ranks = np.array(rank_of_rating)[self.ratings]
        for worst_rating, widest_median in _WIDEST_MEDIAN_DOWN_TO.items():
            group = spreads[ranks <= STANDARD.index(worst_rating)]
            if len(group) and np.median(group) > widest_median:
                return True
        return False


def _recoveries(frame: pd.DataFrame) -> FloatArray:
    """Read the column `recovery`, in any case."""
    names = [name for name in frame.columns if str(name).strip().lower() == "recovery"]
    if not names:
        return np.full(len(frame), np.nan)
    given = frame[names[0]]
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    is_wrong = given.notna().to_numpy() & ~((values >= 0) & (values < 1))
    if is_wrong.any():
        raise ValueError(
            f"{cite_rows(frame, is_wrong)}: recovery is {given[is_wrong].iloc[0]!r}. Give a "
            "fraction from 0 to below 1, such as 0.4."
        )
    return np.asarray(values)
