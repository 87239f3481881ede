"""The driver of every general strategy: `stages.solve` takes formulations to a buildable design."""
