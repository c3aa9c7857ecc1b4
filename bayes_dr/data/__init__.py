"""From columns to an observation process, a target population and a sampling design."""
