import threading

import pytest

from gpuseg.core.errors import ConvergenceWarning, collected_warnings, warn


def test_collecting_warnings_leaves_other_threads_alone():
    other = threading.Thread(target=warn, args=("theirs",))
    with pytest.warns(UserWarning, match="theirs") as shown, collected_warnings() as collected:  # noqa: PT031
        warn("ours", ConvergenceWarning)
        other.start()
        other.join()
    assert [(type(x), str(x)) for x in collected] == [(ConvergenceWarning, "ours")]
    assert len(shown) == 1
