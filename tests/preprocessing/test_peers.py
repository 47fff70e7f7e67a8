import numpy as np
import pandas as pd
import pytest

from skctm.preprocessing import make_transitions, ratings_at

PEERS = ["peer_gap", "peer_outlook", "peer_move"]
PANEL = pd.DataFrame(
    [
        ("x", "ours", 0.0, "BBB", "stable"),
        ("x", "second", 0.0, "BBB", "stable"),
        ("x", "second", 0.5, "BB+", "negative"),
        ("x", "third", 0.0, "AA", "positive"),
        ("x", "third", 1.5, "NR", None),
        ("y", "ours", 0.0, "A", "negative"),
    ],
    columns=["id", "agency", "date", "rating", "outlook"],
)


def test_by_hand():
    pairs = make_transitions(PANEL, sampling="events", end=3, peers=True)
    ours = pairs[pairs["agency"] == "ours"].set_index(["id", "date"])[PEERS]
    # The third agency is six notches better, which counts as three.
    expected = [[-1.5, -0.5, 0], [-0.5, 0, np.exp(-1) / 2], [2, 1, np.exp(-3)]]
    np.testing.assert_allclose(ours.loc["x"], expected)
    assert not ours.loc["y"].any(axis=None)
    now = ratings_at(PANEL, 1.0, sampling="events", peers=True).set_index(["id", "agency"])
    np.testing.assert_allclose(now.loc[("x", "ours"), PEERS].astype(float), expected[1])


def test_later_rows_change_nothing(actions):
    other = actions.assign(date=actions["date"] + pd.Timedelta(days=100), agency="second")
    both = pd.concat([actions.assign(agency="first"), other])
    whole, early = (
        make_transitions(X, end="2001-12-31", peers=True).query("date <= '2000-12-31'")
        for X in (both, both[both["date"] <= "2000-12-31"])
    )
    assert whole[PEERS].any().all()
    np.testing.assert_array_equal(whole[PEERS], early[PEERS])


def test_one_agency_is_refused(actions):
    with pytest.raises(ValueError, match="need a column agency"):
        make_transitions(actions, peers=True)
