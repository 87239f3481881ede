"""Measurements for docs/performance.md and docs/validation.md."""
