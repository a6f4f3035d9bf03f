"""Four hospitals fit one sparse classifier without pooling their records.

The data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and Mangasarian, as
bundled with scikit-learn.
"""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer

import asynppg as ap

features, is_benign = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
features = np.column_stack([features, np.ones(len(features))])
labels = 2 * is_benign - 1

agents, copies = [], []
for number, records in enumerate(np.array_split(np.arange(len(labels)), 4), 1):
    weights = cp.Variable(features.shape[1], name=f"weights{number}")
    margins = cp.multiply(labels[records], features[records] @ weights)
    loss = cp.sum(cp.logistic(-margins))
    penalty = 2 * cp.norm1(weights[:-1])  # The last weight is the intercept.
    agents.append(ap.Agent(f"hospital {number}", smooth=loss, nonsmooth=penalty))
    copies.append(weights)

ring = [(0, 1), (1, 2), (2, 3), (3, 0)]
problem = ap.Problem(agents, coupling=ap.consensus(copies, ring))

if __name__ == "__main__":
    problem.solve()
    fitted = copies[0].value
    print(f"features used: {np.count_nonzero(np.abs(fitted[:-1]) > 1e-4)} of {len(fitted) - 1}")
    print(f"training accuracy: {np.mean(np.sign(features @ fitted) == labels):.1%}")
    print(problem.verify())
