"""Estimators of a failure probability, one file for each method."""
