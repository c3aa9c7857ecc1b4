"""bayes-flex: a regression with curves and a Gaussian process, which learns its own shape."""
