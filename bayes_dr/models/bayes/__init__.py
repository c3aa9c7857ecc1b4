"""PyMC models, sampling and imputation. PyMC itself loads only when a model is built."""
