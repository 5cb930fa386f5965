"""The solvers, as their papers state them."""
