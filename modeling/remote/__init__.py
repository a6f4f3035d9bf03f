"""Agents that are built on Dask workers: `agent` is the client's end, and `site` the worker's."""
