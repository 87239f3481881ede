"""One factorisation for each sample, where the stiffness is random."""
