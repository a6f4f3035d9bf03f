"""The model whose result is tests/modeling/answers/version-1.npz. Neither may ever change."""

import cvxpy as cp
import numpy as np

import asynppg as ap

NETWORK = {"slot_width": 4, "max_delay": 2, "delay": [0, 2, 1], "seed": 3}
RATES = {"plant": [0.9, 0.5, 0.7], "town": 0.4}


def rivers():
    """Three plants share a demand of 7 and then 14 as 4 : 2 : 1, at prices of 8 and 16."""
    output, use = cp.Variable((3, 2), name="output", nonneg=True), cp.Variable()
    cost = np.array([1, 2, 4]) @ cp.sum(cp.square(output), axis=1)
    plants = ap.Population("plant", cost=cost, members=["=Ems", "Süd", 7])
    town = ap.Agent("town", constraints=[use == 7])
    return ap.Problem([plants, town], [cp.sum(output, axis=0) >= cp.hstack([use, 2 * use])])
