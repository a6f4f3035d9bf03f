"""ADMM and dual decomposition on two real worker processes."""

import numpy as np
import pytest
from cluster_support import assert_nothing_is_left, dispatch, point, storage

from asynppg.backend.cluster import local_client

pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


def test_workers_give_the_answers_of_one_process():
    with local_client(2) as client:
        for method, make in [("admm", storage), ("dual_decomposition", dispatch)]:
            here, there = make(), make()
            here.solve(method=method)
            there.solve(method=method, client=client)
            assert (there.status, there.result.workers) == ("optimal", 2)
            assert abs(there.result.slots - here.result.slots) <= here.result.slots // 10
            np.testing.assert_allclose(point(there), point(here), atol=1e-4)
        traffic = []
        for units in (40, 4_000):
            problem = dispatch(units)
            with pytest.warns(UserWarning, match="max_slots"):
                problem.solve(method="admm", client=client, tol=0, max_slots=30)
            traffic.append(problem.result.bytes)
        assert traffic[1] == pytest.approx(traffic[0], rel=0.05)  # Rounds carry loads, and no x.
        assert_nothing_is_left(client)
