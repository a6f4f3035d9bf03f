"""The parts of `check`. They read CVXPY's expressions directly, and use none of the translation."""
