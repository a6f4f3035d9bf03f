"""CVXPY expressions to P1, one named step at a time, and solutions back."""
