"""Agents that are built on Dask workers, and stay there. Importing this does not import Dask.

The solving process holds the coupling, and a `site` holds one agent. `splitting` takes the sites'
stand-ins out of P1, `solving` runs a method on the rest, and `hub` and `host` are its ways to the
sites. On a worker, a `visit` is a site's share of one solve. `residents` and `roster` reach the
sites, and `tenants` holds them on a worker.
"""
