"""Timings beside a baseline. Each module prints one section of docs/performance.md."""
