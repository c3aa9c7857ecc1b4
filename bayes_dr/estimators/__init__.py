"""The estimators, as terms for each row."""
