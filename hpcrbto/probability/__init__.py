"""Random variables, their map from standard normal space, and sample streams."""
