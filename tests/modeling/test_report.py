"""The solution on the page that `report` writes."""

import html
import re

import cvxpy as cp
import numpy as np
import pytest

import asynppg as ap


def solution_on_the_page(demand, path):
    x, p = cp.Variable(100, name="<x>"), cp.Variable(name="p")
    agents = [
        ap.Population("<b>home", cost=cp.sum_squares(x - np.arange(100))),
        ap.Agent("plant", cost=cp.square(p), constraints=[p <= 50]),
    ]
    page = ap.Problem(agents, [p >= demand]).report(path / "page.html").read_text("utf-8")
    assert "<b>home" not in page and "<x>" not in page
    section = re.search(r"(?s)>The solution</h2>(.*?)<h2", page)
    return section and html.unescape(re.sub(r"(<[^>]*>)+", "|", section[1]))


def test_the_report_has_the_values_and_the_prices(tmp_path):
    text = solution_on_the_page(12.5, tmp_path)
    output = re.search(r"\|plant\|p\|scalar\|(.*?)\|", text)[1]
    assert float(output) == pytest.approx(12.5, rel=1e-4)
    assert float(re.search(r"\|p >= 12.5\|(.*?)\|", text)[1]) == pytest.approx(25, rel=1e-4)
    largest = re.search(r"\|<b>home\|<x>\|\(100,\)\|.*100 entries, from .* to (.*?)\)", text)[1]
    assert float(largest) == pytest.approx(99, rel=1e-4)


def test_the_report_of_an_infeasible_model_has_no_solution(tmp_path):
    assert solution_on_the_page(60, tmp_path) is None
