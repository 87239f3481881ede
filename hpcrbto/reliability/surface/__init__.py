"""Finding the limit surface in standard normal space, and the probability beyond a fit to it."""
