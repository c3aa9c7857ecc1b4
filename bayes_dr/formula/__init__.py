"""Formulas: parsing, expressions and design matrices."""
