"""The restarted method at the workers' own pace, and its replay. None of it imports Dask.

`coordinator` prices the shared rows from whichever reports it has, `barrier` brings those in,
`lateness` decides whom to go on without, and `replay` holds the shards of a replay.
"""
