"""The nuisance models: by maximum likelihood here, and as posteriors in `bayes`."""
