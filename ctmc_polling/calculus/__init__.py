"""Power series, roots and Bernstein functions, on which the formulas run."""
