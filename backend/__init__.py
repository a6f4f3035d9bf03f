"""P1 as arrays, its operators, the slot network and Asyn-PPG. Nothing here knows CVXPY."""
