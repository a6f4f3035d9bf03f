"""Redraw the figures in this folder: `python docs/figures/draw.py`."""

import shutil
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import asynppg as ap
from asynppg import demos, plots

HERE = Path(__file__).resolve().parent


def save(figure: Figure, name: str) -> None:
    figure.savefig(HERE / name, dpi=130)
    reduce(HERE / name)


def reduce(path: Path) -> None:
    """To a palette, which takes a third of the space."""
    with Image.open(path) as image:
        reduced = image.convert("RGB").quantize(
            256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        )
    reduced.save(path, optimize=True)


def market() -> None:
    problem, network = demos.market()
    problem.solve(network=network)
    figure = Figure(figsize=(11, 6.2), layout="constrained")
    panels = figure.subplot_mosaic("cc;se", height_ratios=(2, 3))
    plots.clock(problem, ax=panels["c"], slots=6)
    plots.states(problem, ax=panels["s"])
    plots.error(problem, ax=panels["e"])
    save(figure, "market.png")


def rates() -> None:
    x = [cp.Variable(name=f"x{number}") for number in (1, 2, 3)]
    agents = [ap.Agent(v.name(), smooth=0.5 * cp.square(v - c)) for v, c in zip(x, (1, 2, 6))]
    problem, runs = ap.Problem(agents, coupling=[sum(x) == 0]), {}
    warnings.filterwarnings("ignore", message="Asyn-PPG was stopped")
    for H, D in ((1, 0), (4, 2)):
        problem.solve(method="paper", network=ap.Network(H, D), alpha0=1, tol=0, max_slots=50_000)
        runs[f"paper, H = {H}, D = {D}"] = paper = problem.result
    problem.solve(network=ap.Network(4, 2), warm_start=False)
    runs["restarted, H = 4, D = 2"] = problem.result
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.error(paper, ax=left)
    plots.compare(runs, ax=right, quantity="distance")
    save(figure, "rates.png")


def coupling() -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    plots.graph(demos.lasso().problem, ax=left)
    problem, network = demos.market()
    problem.solve(network=network)
    plots.prices(problem, ax=right)
    save(figure, "coupling.png")


def playground() -> None:
    path = HERE / "playground.png"
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1280, "height": 720})
        tab.goto(demos.market().problem.playground(Path(folder, "market.html")).as_uri())
        for key in ["s"] + ["PageDown"] * 11 + ["ArrowRight"] * 4:
            tab.keyboard.press(key)
        tab.screenshot(path=path)
    reduce(path)


if __name__ == "__main__":
    market()
    rates()
    coupling()
    playground()
