"""Sampling variance: the design's, replicates of the rows' weights, and adjustments of draws."""
