import numpy as np
import pytest

from stoichjax.models import schedule
from stoichjax.models.timing import Event
from stoichjax.runtime import float64


@pytest.mark.parametrize("first", [None, 8.0])
def test_an_event_at_time_0_is_over_after_however_short_a_step(first):
    event = Event(set=lambda t, state: {}, every=4.0, first=first)
    with float64():
        assert [schedule.next_time(event, np.float64(t), True) for t in (0, 1e-18, 4, 4.1)] == [0, 4, 4, 8]
        assert schedule.next_time(event, np.float64(0), False) == (first or 4)
