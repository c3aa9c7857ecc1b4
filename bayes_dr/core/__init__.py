"""The records and array functions that every method shares."""
