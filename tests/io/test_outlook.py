import pytest

from skctm.io._reading._panels._outlook import tidy_outlook

SPELLINGS = {
    "negative": ["Negative", " NEG ", "Negative outlook"],
    "negative watch": ["Negative  Watch", "Watch Neg", "RWN", "On review for possible downgrade"],
    "positive watch": ["CreditWatch Positive", "*+", "Under Review - Positive"],
    "stable": ["STA", "Stable"],
    "watch": ["Under Review"],
    "multiple": ["Multiple"],
    None: ["N/A", ""],
}


@pytest.mark.parametrize("expected", SPELLINGS)
def test_one_spelling(expected):
    assert {tidy_outlook(text) for text in SPELLINGS[expected]} == {expected}
