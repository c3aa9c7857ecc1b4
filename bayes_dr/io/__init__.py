"""Files to tables and back, and the columns of a table as arrays."""
