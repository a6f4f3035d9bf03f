"""How time and memory grow, what asynchrony and a re-solve cost, and how long a start takes.

python benchmarks/scaling.py [growth] [agents] [delay] [asynchrony] [resolving] [start]
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import models
import numpy as np
import workloads

import asynppg as ap

REPEATS = 5
NETWORKS = [(1, 0), (5, 0), (5, 2), (15, 0), (15, 5), (15, 15), (50, 5), (50, 50)]
# x and its running total are read and written. Six more arrays are read: the step, the linear and
# the quadratic cost, two bounds, and the entries of A.
WRITTEN_ARRAYS, READ_ARRAYS = 2, 6


def table(*columns):
    print("\n|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def least_time(action):
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def slot_time(problem, network=None, slots=20):
    """With the checks and restarts: the difference between two runs, which leaves set-up out."""

    def run(count):
        problem.solve(network=network, tol=0, max_slots=count, warm_start=False, history="none")
        return problem.result.timings["solve"]

    warnings.simplefilter("ignore")
    short, long = (min(run(count) for _ in range(REPEATS)) for count in (slots, 3 * slots))
    return (long - short) / (2 * slots)


def streaming_time(size):
    written, read = np.ones((WRITTEN_ARRAYS, size)), np.ones((READ_ARRAYS, size))
    return least_time(lambda: (np.negative(written, out=written), read.max()))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure_dispatch(units):
    models.dispatch(10).solve()
    before = peak_megabytes()
    problem = models.dispatch(units)
    problem.solve()
    peak, translations = peak_megabytes(), []
    for _ in range(REPEATS):
        problem.solve(warm_start=False)
        translations.append(problem.result.timings["translate"])
    return min(translations), slot_time(problem), streaming_time(units), peak - before, peak


def growth():
    """Each size has a process of its own, so that its peak memory is its own."""
    table("Units", "Translation", "A slot", "Against streaming", "Memory added", "Peak memory")
    found = []
    for units in (100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            translation, slot, stream, added, peak = pool.submit(measure_dispatch, units).result()
        times = (f"{1e3 * seconds:.3g} ms" for seconds in (translation, slot))
        row(f"{units:,}", *times, f"{slot / stream:.1f}x", f"{added:.0f} MB", f"{peak:.0f} MB")
        found.append(np.array([translation, slot, added]))
    translation, slot, added = (f"{ratio:.1f}x" for ratio in found[1] / found[0])
    row("Ratio", translation, slot, "", added, "")


def asynchrony():
    problems = {
        "market": models.market(),
        "dispatch, 1,000": models.dispatch(1000),
        "100 vehicles": models.vehicles(100),
        "100 units, ramps": models.ramps(100),
    }
    table("H", "D", *problems)
    for width, delay in NETWORKS:
        for problem in problems.values():
            problem.solve(network=ap.Network(width, delay), warm_start=False)
        row(width, delay, *(problem.result.slots for problem in problems.values()))
    table("Model", "Updates at H = 15, D = 5", "Time of a slot")
    for name, problem in [("dispatch", models.dispatch(200_000)), ("vehicles", models.vehicles())]:
        plain, slow = slot_time(problem), slot_time(problem, ap.Network(15, 5))
        updates = 15 * problem.result.history.clock(2).mean()
        row(name, f"{updates:.1f}x", f"{slow / plain:.1f}x")


def resolving():
    cases = {
        "5,000 scalar Agents, demand": (lambda p: models.loop(demand=p), 0.6),
        "consensus LASSO, penalty": (lambda p: models.lasso(penalty=p), 10.0),
        "dispatch of 10^6, demand": (lambda p: models.dispatch(demand=p), 0.6),
        "vehicles, feeder limit": (lambda p: models.vehicles(headroom=p), 1.3),
        "ramps, demand": (lambda p: models.ramps(share=p), 0.55),
    }
    table("Model and Parameter", "Cold", "After a 1% change", "Faster by")
    for name, (build, value) in cases.items():
        cold, warm = [], []
        for _ in range(REPEATS):
            parameter = cp.Parameter(nonneg=True, value=value)
            problem = build(parameter)
            for runs in (cold, warm):
                problem.solve()
                runs.append((problem.result.timings["total"], problem.result.slots))
                parameter.value *= 1.01
        cells = ("{:.2g} s, {} slots".format(*min(runs)) for runs in (cold, warm))
        row(name, *cells, f"{min(cold)[0] / min(warm)[0]:.1f}x")


def agents_cost(name, scale):
    """The least seconds of a solve, and the megabytes that the first one adds to the process."""
    make = getattr(workloads, name)
    make(0, 0.2).solve()
    before, seconds = peak_megabytes(), []
    for _ in range(3):
        problem, began = make(0, scale), time.perf_counter()
        problem.solve()
        seconds.append(time.perf_counter() - began)
        assert problem.status == "optimal"
        if len(seconds) == 1:
            added = peak_megabytes() - before
        del problem
    return min(seconds), added


def agents():
    table(
        "Model", "Seconds", "With ten times the agents", "Ratio", "Megabytes added", "Then", "Ratio"
    )
    for name in ("platoon", "buildings", "scenarios", "fisher_market"):
        found = []
        for scale in (1, 10):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found.append(pool.submit(agents_cost, name, scale).result())
        cells = [(f"{few:.3g}", f"{many:.3g}", f"{many / few:.1f}x") for few, many in zip(*found)]
        row(name, *cells[0], *cells[1])


def delay():
    """The workloads under Network(8, 2)."""
    table("Model", "By default", "Its method", "Slots of newton")
    slots = []
    for make in workloads.WORKLOADS:
        by_newton, problem = make(), make()
        by_newton.solve(network=ap.Network(8, 2), method="newton")
        problem.solve(network=ap.Network(8, 2), time_limit=20)
        slots.append(by_newton.result.slots if by_newton.status == "optimal" else np.inf)
        result = problem.result
        row(
            make.__name__,
            f"{result.status}, {result.timings['total']:.1f} s",
            result.method,
            slots[-1],
        )
    row("median", "", "", np.median(slots))


def faulty_networks(problem, seed=0):
    away = {problem._declaration.agent_name(0): [(50, 249)]}
    yield ap.Network(lag=5, seed=seed)
    yield ap.Network(loss=0.3, seed=seed)
    yield ap.Network(lag=5, loss=0.3, outages=away, seed=seed)


FAULTS = ("lag=5", "loss=0.3", "Both, and an outage")
SMALL = {"batteries": 0.05, "buildings": 0.1, "scenarios": 0.2, "scheduling": 0.1, "traffic": 0.2}
SMALL |= {"fisher_market": 0.1, "accounts": 0.1}


def faults():
    """The default method on the workloads, with late and lost messages."""
    table("Model", *FAULTS)
    for make in workloads.WORKLOADS:
        cells = []
        for network in faulty_networks(problem := make()):
            problem.solve(network=network, time_limit=60, warm_start=False)
            result = problem.result
            cells.append(f"{result.status} by {result.method}, {result.timings['total']:.1f} s")
        row(make.__name__, *cells)


def never_waiting():
    """The slots of the restarted method on small workloads, against those with no fault."""
    table("Model", "Slots with no fault", *FAULTS)
    ratios = []
    for make in workloads.WORKLOADS:
        problem, slots = make(0, SMALL.get(make.__name__, 0.5)), []
        for network in (ap.Network(), *faulty_networks(problem)):
            problem.solve(method="restarted", network=network, warm_start=False, time_limit=60)
            slots.append(problem.result.slots if problem.status == "optimal" else np.inf)
            if np.isinf(slots[0]):
                break
        if np.isinf(slots[0]):
            row(make.__name__, "not solved in a minute", "", "", "")
            continue
        ratios.append(np.array(slots[1:]) / slots[0])
        row(make.__name__, f"{slots[0]:,}", *(f"{ratio:.1f}×" for ratio in ratios[-1]))
    row("median", "", *(f"{ratio:.1f}×" for ratio in np.median(ratios, axis=0)))


def start():
    def run(*arguments, **variables):
        command = [sys.executable, *arguments]
        began = time.perf_counter()
        done = subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
        return time.perf_counter() - began, done.stdout

    table("Start", "Seconds")
    for statement in ("import asynppg", "from asynppg import *"):
        timed = f"import cvxpy, time; t = time.time(); {statement}; print(time.time() - t)"
        seconds = min(float(run("-c", timed)[1]) for _ in range(REPEATS))
        row(f"`{statement}`, after CVXPY", f"{seconds:.3f}")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first demo, with nothing compiled", "second demo"):
            row(label, f"{run('-m', 'asynppg', 'demo', 'market', NUMBA_CACHE_DIR=cache)[0]:.1f}")
    solves = "import workloads as w; w.traffic(0, 0.1).solve(); w.digits_svm(0, 0.3).solve()"
    with tempfile.TemporaryDirectory() as cache:
        folders = os.pathsep.join([os.path.dirname(__file__), *sys.path])
        for label in ("first Newton solves, with nothing compiled", "the same again"):
            row(label, f"{run('-c', solves, NUMBA_CACHE_DIR=cache, PYTHONPATH=folders)[0]:.1f}")


def main():
    known = (growth, agents, delay, faults, never_waiting, asynchrony, resolving, start)
    parts = {part.__name__: part for part in known}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in chosen or parts:
        parts[name]()


if __name__ == "__main__":
    main()
