"""Subsets, subgroups, totals and quantiles, evaluated from the models of a finished fit."""
