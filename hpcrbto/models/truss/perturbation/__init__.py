"""Means and variances by a second-order expansion about the mean truss, with no samples."""
