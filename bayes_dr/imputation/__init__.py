"""Completed tables."""
