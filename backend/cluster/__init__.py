"""The agents on the workers of a Dask cluster. Importing this package does not import Dask.

`assignment` divides a model among the workers, and `coordinators` and `pace` drive them slot by
slot. `pool`, `link`, `tree` and `wire` carry the calls to `worker`, which holds the same `Shard` as
a local thread does.
"""

from asynppg.backend.cluster.clients import local_client

__all__ = ["local_client"]
