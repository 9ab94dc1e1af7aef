"""The state eliminated: forward solves, the reduced Hessian and its curvature."""
