"""Seeing a method through to its end, in spite of Ctrl-C and of lost workers."""

from dataclasses import replace

from asynppg.backend.algorithms.base import Algorithm
from asynppg.backend.common.arrays import Array
from asynppg.backend.common.interrupts import deferred_interrupts
from asynppg.backend.runtime.remote import ClusterError, WorkerLost
from asynppg.backend.termination.status import Reason, Termination


def drive(method: Algorithm) -> Termination:
    """Run a method that has been opened, and close it."""
    run = method.run
    method.form.peers.follow(method.name, method.state)
    try:
        # Before the first slot there is nothing to keep, and compiling may take long.
        with deferred_interrupts(run.limits.interrupted, lambda: run.slot > 0):
            termination = _outlast_losses(method)
    finally:
        method.close()
    if run.limits.interrupted.is_set():  # Ctrl-C counts even in a run's last moment.
        return replace(termination, reason=Reason.INTERRUPTED, conflict=None, ray=None)
    return termination


def _outlast_losses(method: Algorithm) -> Termination:
    run = method.run
    saved: tuple[Array, Array] | None = None
    while True:
        try:
            return method.iterate(saved)
        except WorkerLost as lost:
            saved = lost.x, lost.multiplier
        method.close()
        if reason := run.limit_reached() or run.limits.cut_short():
            return method.end_at(saved, reason)
        try:
            method.open(method.settings.host)
        except ClusterError as error:
            return replace(method.end_at(saved, Reason.NO_WORKERS), failure=str(error))
