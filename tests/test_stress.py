"""A few cases of the stress benchmark, without its timing."""

import pytest

from tests.benchmarks.stress import run


@pytest.mark.parametrize(("seed", "n_states"), [(0, 3), (1, 4), (2, 5), (3, 5)])
def test_every_call_is_valid_or_refused(seed, n_states):
    outcomes = [(name, outcome) for name, outcome, _ in run(seed, n_states)]
    assert [call for call in outcomes if call[1] not in ("valid", "refused")] == []
    assert sum(outcome == "valid" for _, outcome in outcomes) > len(outcomes) / 2
