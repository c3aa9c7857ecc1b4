"""The choices that a survey design offers. `--help` lists them, so this imports nothing."""

# What a stratum with one unit does to the variance
LONELY = {
    "average": "adds the average variance of the others",
    "adjust": "adds its unit's squared distance from the mean of all units",
    "remove": "adds no variance, so the standard error is too small",
}
REPLICATE_CENTERS = ("estimate", "mean")
CALIBRATION_METHODS = ("raking", "linear")
