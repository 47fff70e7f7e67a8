"""Whole simulated paths, and what each layout of a bank's data would hide of them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import expm

from tests.simulation import as_days, paths, tdst_generator

NAMES = np.array(["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D", "NR"])
D, GONE = 7, 8
# Martin (2021), Figure 1(iv).
G = tdst_generator(
    [0.0086, 0.0269, 0.0527, 0.0835, 0.0949, 0.4364],
    [0.1371, 0.1098, 0.0755, 0.0646, 0.1344, 0.1485, 0.5918],
    0.0241,
    0.8154,
)
MIX = [0.03, 0.05, 0.1, 0.17, 0.2, 0.3, 0.15]


@dataclass(frozen=True)
class Layout:
    """How ratings are seen, how defaults are dated, and who else leaves."""

    reviews: str = "year ends"
    defaults: str = "exact"
    leavers: str = "none"
    rate: float = 0.1
    years: float = 6.0
    stray: str = ""

    def true_default_rates(self):
        """B's and CCC's. Prepayment competes with default, and withdrawal only hides it."""
        return expm(self.rates() if self.leavers == "prepaid" else G)[5:7, D]

    def rates(self):
        rates = np.pad(G, (0, 1))
        rates[:D, GONE] = self.rate * (self.leavers != "none")
        return rates - np.diag(rates.sum(axis=1))

    def review_times(self, rng, n):
        """Issuer × review. The first is when the issuer enters."""
        count = np.arange(int(self.years * {"monthly": 12}.get(self.reviews, 4)) + 2)
        shape, offsets = (n, len(count)), rng.random((n, 1))
        gaps = {
            "jittered": lambda: rng.uniform(11 / 12, 13 / 12, shape),
            "irregular": lambda: rng.uniform(0.5, 1.5, shape),
            "random": lambda: rng.exponential(1.0, shape) + 0.01,
            "skipped": lambda: rng.geometric(0.85, shape).astype(float),
        }
        if self.reviews == "new loans":
            return np.where(count > 0, count + np.floor(3 * offsets), 3 * offsets)
        if self.reviews in gaps:
            steps = gaps[self.reviews]()
            return offsets * (self.reviews != "skipped") + steps.cumsum(axis=1) - steps[:, :1]
        first = {"staggered": np.floor(12 * offsets) / 12, "any day": offsets}.get(self.reviews, 0)
        return (
            np.zeros(shape)
            + first
            + count / {"monthly": 12, "quarterly": 4, "watch list": 4}.get(self.reviews, 1)
        )

    def simulate(self, n, seed=0):
        """The panel as this layout shows it, and the panel of the whole paths."""
        rng = np.random.default_rng(seed)
        times = self.review_times(rng, n)
        whole = paths(rng, self.rates(), rng.choice(7, n, p=MIX), times[:, 0], self.years)
        issuer, column = np.nonzero(times <= self.years + 1e-9)
        visits = pd.DataFrame({"id": issuer, "t": times[issuer, column]}).sort_values("t")
        seen = pd.merge_asof(visits, whole.sort_values("t"), on="t", by="id")
        if self.reviews == "watch list":  # CCC is seen again in a quarter, and the rest in a year
            states, due = seen.pivot(index="id", columns="t", values="state"), np.zeros(n)
            for t, state in states.items():
                states[t], due = (
                    state.where(due == t),
                    due + (due == t) * np.where(state == 6, 0.25, 1),
                )
            seen = states.stack().dropna().astype(int).rename("state").reset_index()
        rated, ends = seen[seen["state"] < D], whole[whole["state"] >= D]
        noticed = seen[seen["state"] >= D].drop_duplicates("id")  # at the next review
        if self.reviews == "events":
            rated = whole[whole["state"] < D]
        elif self.reviews == "confirmed":
            rated = pd.concat([rated, whole[(whole["state"] < D) & (whole["t"] > 0)]])
        elif self.reviews == "triggered":
            rated = pd.concat([rated, whole[whole["state"] == 6]])
        elif self.reviews == "merged":
            rated = pd.concat([rated[rated["id"] % 2 == 0], whole.query("state < 7 & id % 2 == 1")])
        dated = {"exact": ends, "month end": ends.assign(t=np.ceil(12 * ends["t"]) / 12)}
        defaults = dated.get(self.defaults, noticed)
        if self.defaults == "half":
            defaults = pd.concat([ends[ends["id"] % 2 == 1], noticed[noticed["id"] % 2 == 0]])
        if self.stray == "no defaults":
            defaults = defaults[defaults["t"] > 1]
        leavers = noticed if self.leavers == "found at review" else defaults
        leavers = leavers[(leavers["state"] == GONE) & (self.leavers != "silent")]
        if self.stray == "ragged end":  # most of the last round is still to come
            rated = rated[(rated["t"] <= self.years - 1) | (rated["id"] % 4 == 0)]
        elif self.stray == "reviews cease":
            rated = rated[rated["t"] <= self.years - 2]
        shown = self._panel(pd.concat([rated, defaults[defaults["state"] == D], leavers]))
        odd = {
            "odd row": ("2002-06-15", "A"),
            "late row": ("2019-03-04", "NR"),
            "2099": ("2099-12-31", "A"),
        }
        if self.stray in odd:
            date, rating = odd[self.stray]
            shown.loc[len(shown)] = [
                int(whole.groupby("id")["state"].last().idxmin()),
                pd.Timestamp(date),
                rating,
            ]
        return shown, self._panel(whole)

    def _panel(self, rows):
        rows = rows.sort_values(["id", "t"])
        names = np.where((NAMES == "NR") & (self.leavers == "prepaid"), "Prepaid", NAMES)
        months = 12 * rows["t"].to_numpy()
        month_ends = np.datetime64("2000-01") + np.round(months).astype(int).astype("m8[M]")
        month_ends = month_ends.astype("M8[D]") - np.timedelta64(1, "D")
        on_month = np.abs(months - np.round(months)) < 1e-9
        dates = np.where(on_month, month_ends.astype("M8[us]"), as_days(rows["t"], 2000))
        panel = pd.DataFrame({"id": rows["id"], "date": dates, "rating": names[rows["state"]]})
        return panel.drop_duplicates(["id", "date"], keep="last", ignore_index=True)


LAYOUTS = {
    "year ends, defaults at the next": Layout(defaults="rounded"),
    "year ends, defaults dated": Layout(),
    "the same, with defaults to September": Layout(years=2.75),
    "year ends, 15% of reviews skipped": Layout("skipped"),
    "the same, defaults at the next review": Layout("skipped", "rounded"),
    "each issuer in its own month": Layout("staggered", "month end", years=3),
    "each issuer on its own day": Layout("any day"),
    "own day, defaults at the next review": Layout("any day", "rounded"),
    "every 11 to 13 months": Layout("jittered"),
    "every 11 to 13 months, defaults at the next": Layout("jittered", "rounded"),
    "every 6 to 18 months": Layout("irregular"),
    "every 6 to 18 months, defaults at the next": Layout("irregular", "rounded"),
    "at random": Layout("random"),
    "CCC quarterly, the rest yearly": Layout("watch list"),
    "CCC quarterly, defaults at the next review": Layout("watch list", "rounded"),
    "new loans on any day, then year ends": Layout("new loans"),
    "year ends, and each fall to CCC dated": Layout("triggered"),
    "half events, half year ends": Layout("merged", "half"),
    "year ends, half the defaults dated": Layout(defaults="half"),
    "the first year's defaults missing": Layout(stray="no defaults"),
    "quarter ends, defaults dated": Layout("quarterly", years=3),
    "monthly tape": Layout("monthly", "rounded", years=3),
    "monthly tape, 20% prepay": Layout("monthly", "rounded", "prepaid", 0.2, 3),
    "monthly tape, dated ends, 20% prepay": Layout("monthly", "exact", "prepaid", 0.2, 3),
    "monthly tape, 20% vanish": Layout("monthly", "rounded", "silent", 0.2, 3),
    "year ends, dated ends, 20% prepay": Layout(leavers="prepaid", rate=0.2),
    "year ends, 20% prepay, ends at the next": Layout(
        defaults="rounded", leavers="prepaid", rate=0.2
    ),
    "own day, 10% withdrawn, dated": Layout("any day", leavers="recorded"),
    "year ends, 10% withdrawn, found at review": Layout(leavers="found at review"),
    "year ends, 15% withdrawn, ends at the next": Layout(
        defaults="rounded", leavers="recorded", rate=0.15
    ),
    "year ends, 5% vanish": Layout(leavers="silent", rate=0.05),
    "own day, 15% vanish": Layout("any day", leavers="silent", rate=0.15),
    "at random, 10% vanish": Layout("random", leavers="silent"),
    "year ends, 10% vanish, defaults at the next": Layout(defaults="rounded", leavers="silent"),
    "last round incomplete": Layout(stray="ragged end"),
    "last round incomplete, defaults at the next": Layout(defaults="rounded", stray="ragged end"),
    "defaults go on after reviews cease": Layout(stray="reviews cease"),
    "the same, defaults at year ends": Layout(defaults="rounded", stray="reviews cease"),
    "year ends and one odd row": Layout(defaults="rounded", stray="odd row"),
    "reviews and one late row": Layout("any day", stray="late row"),
    "year ends and a row in 2099": Layout(defaults="rounded", stray="2099"),
    "events and one late row": Layout("events", stray="late row"),
    "events, 10% vanish": Layout("events", leavers="silent"),
    "events, 5% vanish": Layout("events", leavers="silent", rate=0.05),
    "events confirmed yearly": Layout("confirmed"),
    "events confirmed yearly, 10% vanish": Layout("confirmed", leavers="silent"),
}
