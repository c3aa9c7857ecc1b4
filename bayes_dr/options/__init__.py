"""The table of methods, and the checks of what may be combined."""
