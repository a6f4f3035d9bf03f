"""Starts, callbacks and accounts, with the agents on two worker processes."""

import numpy as np
import pytest
from cluster_support import dispatch, point

import asynppg as ap
from asynppg.backend.cluster import local_client

pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")
METHODS = pytest.mark.parametrize("method", ["restarted", "newton"])


@pytest.fixture(scope="module")
def client():
    with local_client(2) as started:
        yield started


@METHODS
def test_a_saved_optimum_goes_to_a_cluster_and_back(client, method, tmp_path):
    first = dispatch()
    first.solve(method=method, client=client)
    result, units = first.result, first.result.agents["unit"]
    assert units.cost.sum() == pytest.approx(first.value)
    assert units.payment == pytest.approx(first.coupling[0].dual_value * point(first))
    assert (units.updates == result.history.clock(result.slots).sum(axis=0)).all()
    for place in (client, None, client):
        again = dispatch()
        again.solve(method=method, client=place, start=ap.load(result.save(tmp_path / "a.npz")))
        result = again.result
        assert result.status == "optimal" and result.slots < first.result.slots / 2
        assert again.value == pytest.approx(first.value, rel=1e-5)


@METHODS
def test_an_error_in_the_callback_keeps_the_workers_iterate(client, method):
    options = {"method": method, "network": ap.Network()}
    here, there, fresh = dispatch(), dispatch(), dispatch()
    for problem, place in ((here, None), (there, client)):
        with pytest.raises(ZeroDivisionError):
            problem.solve(client=place, callback=lambda now: now.slots > 9 and 1 / 0, **options)
    np.testing.assert_allclose(point(there), point(here), rtol=1e-6, atol=1e-6)
    there.solve(client=client, **options)
    fresh.solve(**options)
    assert there.status == "optimal" and there.result.slots < fresh.result.slots
