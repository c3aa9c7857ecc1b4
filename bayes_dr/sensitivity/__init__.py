"""Estimates under outcomes that are missing not at random."""
