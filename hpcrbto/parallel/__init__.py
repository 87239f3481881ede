"""Teams of ranks, and the pools that share out evaluations."""
