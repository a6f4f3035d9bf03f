"""What a cluster costs and gains, on worker processes of this machine with one thread each.

    python benchmarks/cluster.py [--units N] [--runs N]

It needs the [cluster] extra, POSIX signals, two idle cores, and about three minutes once the
kernels are cached.
"""

import argparse
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from itertools import product
from typing import NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
from workloads import sensors

import asynppg as ap
from asynppg.backend.cluster import local_client
from asynppg.backend.cluster.tree import group_size

CLOCKS = {"own pace": None, "Network()": ap.Network()}
TARGET_SPEED_UP = 1.5
PAUSE_SECONDS = 0.1
ESTIMATED_WORKERS = 100


class Timing(NamedTuple):
    slots: int
    #: From the translated model to the answer, so with the sending of the data.
    seconds: float

    @property
    def per_slot(self):
        return self.seconds / self.slots


def dispatch(units, exponent=2):
    """Units with a box each, and one balance. Any exponent but 2 needs a Newton solve an update."""
    rng = np.random.default_rng(0)
    curvature, price = rng.uniform(5, 20, units), rng.uniform(5, 40, units)
    capacity, output = rng.uniform(0.5, 4, units), cp.Variable(units, name="output")
    cost = curvature @ cp.power(output, exponent) + price @ output
    fleet = ap.Population("unit", cost=cost, constraints=[output >= 0, output <= capacity])
    return ap.Problem([fleet], [cp.sum(output) == 0.6 * capacity.sum()])


def heavy_dispatch(units):
    return dispatch(units, exponent=1.7)


def hospital(number, rows=3_000, size=20):
    """It has its own patients, and a gradient reads all their rows."""
    truth, rng = np.random.default_rng(0).normal(size=size) / 2, np.random.default_rng([1, number])
    features = rng.normal(size=(rows, size)) + rng.normal(0, 0.5, size)
    signed = np.sign(features @ truth + rng.logistic(size=rows))[:, None] * features
    weights = cp.Variable(size)
    cost = cp.sum(cp.logistic(-signed @ weights)) + cp.sum_squares(weights)
    return ap.Agent(f"hospital {number}", cost=cost), {"weights": weights}


def hospitals(client=None, count=8):
    """All fit one logistic model. With a client, they are built on its workers."""
    if client:
        agents = exposed = [ap.remote(client, hospital, number) for number in range(count)]
    else:
        agents, exposed = zip(*map(hospital, range(count)))
    ring = [(k, (k + 1) % count) for k in range(count)]
    return ap.Problem(agents, ap.consensus([own["weights"] for own in exposed], ring))


@contextmanager
def stalling(client, seed):
    """Freeze each worker's process for a quarter of the time, in pauses that come at random."""
    ended = threading.Event()

    def stall(process, rng):
        while not ended.wait(rng.exponential(3 * PAUSE_SECONDS)):
            os.kill(process, signal.SIGSTOP)
            ended.wait(PAUSE_SECONDS)
            os.kill(process, signal.SIGCONT)

    processes = sorted(client.run(os.getpid).items())
    with ThreadPoolExecutor(len(processes)) as threads:
        for number, (_, process) in enumerate(processes):
            threads.submit(stall, process, np.random.default_rng([seed, number]))
        try:
            yield
        finally:
            ended.set()


def timed(problem, **options):
    problem.solve(method="restarted", warm_start=False, history="none", **options)
    result = problem.result
    if result.tol and result.status != "optimal":
        raise SystemExit(f"The benchmark's model was not solved: {result.message}")
    return Timing(result.slots, result.timings["setup"] + result.timings["solve"])


def report_bytes(client):
    print("Bytes on the dispatch model, two workers, 100 slots")
    print(f"{'agents':>10} {'per slot':>10} {'messages':>10} {'data, once':>12} {'states':>12}")
    for units in (100, 10_000, 1_000_000):
        problem = dispatch(units)
        timed(problem, client=client, tol=0, max_slots=100)
        result = problem.result
        print(
            f"{units:10,} {result.bytes / 100:10,.0f} {result.messages / 100:10.1f} "
            f"{result.traffic['data']:12,} {result.traffic['states']:12,}"
        )


def report_overhead(client, slots=500):
    print(f"\nOverhead per slot: ten agents, two workers, {slots:,} slots, best of three")
    problem = dispatch(10)
    for name, network in CLOCKS.items():
        walls, cpus = [], []
        for _ in range(3):
            began = time.process_time()
            timing = timed(problem, client=client, network=network, tol=0, max_slots=slots)
            walls.append(timing.per_slot)
            cpus.append((time.process_time() - began) / slots / 2)
        print(
            f"{name:10} {min(walls) * 1e3:6.2f} ms, "
            f"with {min(cpus) * 1e3:.2f} ms of the solving process's CPU for each worker"
        )


def time_clocks(problem, client):
    return {name: timed(problem, client=client, network=n) for name, n in CLOCKS.items()}


def report_speed_up(units, local, one, two):
    print(f"\nSolving the dispatch model with {units:,} agents and costs of power 1.7")
    print(f"{'':22} {'slots':>6} {'seconds':>8} {'ms a slot':>10}")
    rows = {"no cluster, threads": local}
    for name in CLOCKS:
        rows |= {f"{name}, 1 worker": one[name], f"{name}, 2 workers": two[name]}
    for name, timing in rows.items():
        print(f"{name:22} {timing.slots:6,} {timing.seconds:8.2f} {timing.per_slot * 1e3:10.1f}")
    for name in CLOCKS:
        print(
            f"{name}: two workers are {one[name].seconds / two[name].seconds:.2f}x as fast as one, "
            f"and {one[name].per_slot / two[name].per_slot:.2f}x by the slot "
            f"(target {TARGET_SPEED_UP}x)"
        )


def report_stragglers(client, runs):
    print(f"\nFour workers, calm and with pauses of {PAUSE_SECONDS} s for a quarter of the time")
    print(f"Mean seconds and slots of {runs} solves, and how many times as fast own pace is")
    print(f"{'':18} {'own pace':>17} {'Network()':>17} {'ratio':>6}")
    models = {"sensors": sensors(), "hospitals": hospitals(), "remote": hospitals(client)}
    models["dispatch"] = heavy_dispatch(40_000)
    for name, problem in models.items():
        timed(problem, client=client, tol=0, max_slots=12)
        for has_stalls in (False, True):
            found = {clock: [] for clock in CLOCKS}
            for seed, (clock, network) in product(range(runs), CLOCKS.items()):
                with stalling(client, seed) if has_stalls else nullcontext():
                    found[clock].append(timed(problem, client=client, network=network))
            own, kept = (Timing(*np.mean(timings, axis=0)) for timings in found.values())
            label = f"{name}, {'stalls' if has_stalls else 'calm'}"
            cells = " ".join(f"{each.seconds:7.2f} s {each.slots:7,.0f}" for each in (own, kept))
            print(f"{label:18} {cells} {kept.seconds / own.seconds:5.2f}x", flush=True)


class Parts(NamedTuple):
    """Seconds of CPU in a slot, with its share of the checks."""

    solving_process: float
    #: A worker that serves its group, and any other.
    serving: float
    member: float


def measure_parts(client, slots=100):
    """Run a real tree of tiny shards. One process has those that serve, and the other the rest.

    Heartbeats and Dask cost CPU by the second, and a slot is far longer here than it would be. So
    that is taken out, and returned as a share of the solving process's time.
    """
    size, (first, second) = group_size(ESTIMATED_WORKERS), sorted(client.nthreads())
    seats = [second if k % size else first for k in range(ESTIMATED_WORKERS)]
    marks = []

    def mark(slot):
        cpu = client.run(time.process_time)
        marks.append([slot, time.perf_counter(), time.process_time(), cpu[first], cpu[second]])

    def watch(progress):
        if not marks:
            mark(progress.slots)
        if progress.slots >= slots and len(marks) == 1:
            mark(progress.slots)
            time.sleep(3)
            mark(progress.slots)
        return len(marks) > 1

    with mock.patch("asynppg.backend.cluster.assignment._seats", return_value=seats):
        timed(dispatch(10 * ESTIMATED_WORKERS), client=client, tol=0, callback=watch)
    (passed, seconds, *busy), (_, rest, *idle) = np.diff(marks, axis=0)
    background = np.divide(idle, rest)
    shards = np.array([1, seats.count(first), seats.count(second)])
    return Parts(*(busy - seconds * background) / shards / passed), background[0]


def report_estimate(units, seconds_per_slot, parts, background):
    """A slot takes one worker's share of the work, and then each of the parts in turn."""
    print(f"\nCPU in a slot, measured on {ESTIMATED_WORKERS} shards in two processes")
    for name, seconds in parts._asdict().items():
        print(f"{name.replace('_', ' '):16} {seconds * 1e3:6.2f} ms")
    print(f"Heartbeats and the scheduler take {background:.0%} of the solving process's time.")
    print(
        f"\nESTIMATE of a slot on {ESTIMATED_WORKERS} workers at their own pace, not a measurement"
    )
    print(f"{'agents':>12} {'ms, 1 worker':>13} {'ms, all':>10} {'speed-up':>9}")
    for multiple in (0.1, 1, 10):
        alone = multiple * seconds_per_slot
        shared = alone / ESTIMATED_WORKERS + sum(parts) / (1 - background)
        print(
            f"{multiple * units:12,.0f} {alone * 1e3:13,.0f} {shared * 1e3:10,.1f} "
            f"{alone / shared:8.1f}x"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=1_000_000, help="agents in the large model")
    parser.add_argument("--runs", type=int, default=3, help="solves for a mean beside stragglers")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "Asyn-PPG was stopped")
    small, large = heavy_dispatch(10), heavy_dispatch(given.units)
    timed(small)  # Small solves load the compiled code, so that no timing includes that.
    local = timed(large)
    with local_client(2) as client:
        time_clocks(small, client)
        report_bytes(client)
        report_overhead(client)
        parts, background = measure_parts(client)
        two = time_clocks(large, client)
    with local_client(1) as client:
        time_clocks(small, client)
        one = time_clocks(large, client)
    report_speed_up(given.units, local, one, two)
    report_estimate(given.units, one["own pace"].per_slot, parts, background)
    with local_client(4) as client:
        report_stragglers(client, given.runs)


if __name__ == "__main__":
    main()
