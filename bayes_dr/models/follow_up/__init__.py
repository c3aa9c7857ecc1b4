"""The models of a censored time or of visits, by maximum likelihood."""
