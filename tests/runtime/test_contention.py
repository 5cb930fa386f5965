import threading
import time

import pytest
import torch

from gpuseg.runtime import contention
from gpuseg.runtime.contention import _Schedule

pytestmark = pytest.mark.skipif(not contention._APPLIES, reason="the policy is fixed here")


def test_this_thread_has_a_schedule_and_a_thread_that_is_gone_has_none():
    assert _Schedule.of(threading.get_native_id()).running > 0
    assert _Schedule.of(0) == (0, 0)


@pytest.mark.parametrize(("waiting", "is_busy"), [(0.01, False), (1.0, True)])
def test_threads_sleep_only_while_the_caller_waits_for_a_core_and_sums_stay_the_same(
    waiting, is_busy, threads, monkeypatch
):
    def wait_until_awake():
        monkeypatch.setattr(_Schedule, "of", lambda _: _Schedule())
        if contention._sleepers:
            contention._sleepers.join()

    threads(2)
    values = torch.rand(1_000_000)
    total = values.sum()
    wait_until_awake()
    monkeypatch.setattr(contention, "_last", contention._Reading())
    clock = time.monotonic_ns
    monkeypatch.setattr(_Schedule, "of", lambda _: _Schedule(clock(), int(waiting * clock())))
    contention.adapt()
    assert contention.is_sleeping() == is_busy
    assert (torch.get_num_threads(), values.sum()) == (2, total)
    wait_until_awake()
    assert not contention.is_sleeping()
