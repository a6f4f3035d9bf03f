"""The agents on the workers of a Dask cluster. Importing this package does not import Dask."""

from asynppg.backend.cluster.clients import local_client

__all__ = ["local_client"]
