"""Maps from a design and a batch of samples to responses."""
