"""Optimisers, and the strategies that couple them to reliability."""
