"""Work that is shared with a helper thread."""

import threading

import numpy as np
import pytest

from jaxhb._numerics import threads
from jaxhb._numerics.threads import side_by_side


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)


def test_both_threads_work_in_order_and_by_the_callers_rules():
    both_are_working = threading.Barrier(2, timeout=30)

    def work(item):
        both_are_working.wait()
        return item, np.geterr()["divide"], side_by_side(abs, [-1, -2])

    with np.errstate(divide="ignore"):
        assert side_by_side(work, range(4)) == [(item, "ignore", [1, 2]) for item in range(4)]


def test_an_error_in_the_helper_reaches_the_caller():
    both_are_working = threading.Barrier(2, timeout=30)

    def inverse(number):
        both_are_working.wait()
        return 1 / number

    with pytest.raises(ZeroDivisionError):
        side_by_side(inverse, [1, 0])
