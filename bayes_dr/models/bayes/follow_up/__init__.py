"""The Bayesian models of a censored time and of visits."""
