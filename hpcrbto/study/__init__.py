"""Turns a job into objects, then optimises, verifies, calibrates and writes."""
