"""From fitted models to estimates: the two evaluators, design variances and pooling."""
