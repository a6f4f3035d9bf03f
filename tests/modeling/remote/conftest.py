import pytest


@pytest.fixture(scope="module")
def client():
    pytest.importorskip("distributed")
    from remote_support import threaded_client

    cluster, client = threaded_client()
    with cluster, client:
        yield client
