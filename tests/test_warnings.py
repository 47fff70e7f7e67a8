"""Collecting warnings in one thread leaves the others alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from skctm._utils import collect_warnings, warn
from skctm.exceptions import DataWarning, ModelWarning


@pytest.mark.parametrize(
    "give", [warn, lambda text: warnings.warn(text, DataWarning, stacklevel=1)]
)
def test_threads_that_leave_in_the_order_that_they_entered(give):
    first_in, second_in, first_out = Event(), Event(), Event()

    def collect(name, entered, awaited):
        with collect_warnings() as caught:
            entered.set()
            assert awaited.wait(60)
            give(name)
        return [warning.message for warning in caught]

    filters, show = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(collect, "first", first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(collect, "second", second_in, first_out)
        assert first.result() == ["first"]
        try:
            with pytest.raises(DataWarning):  # this thread's own filter still holds
                give("meanwhile")
        finally:
            first_out.set()
        assert second.result() == ["second"]
    assert (warnings.filters, warnings.showwarning) == (filters, show)


def test_other_kinds_pass_outward(recwarn):
    with collect_warnings(ModelWarning) as outer, collect_warnings(DataWarning) as inner:
        warn("data")
        warn("model", ModelWarning)
        warnings.warn("shown", RuntimeWarning, stacklevel=1)
    assert inner == [(DataWarning, "data")]
    assert outer == [(ModelWarning, "model")]
    assert [str(warning.message) for warning in recwarn] == ["shown"]
