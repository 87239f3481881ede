"""The lightest truss under a limit on a quantile of its compliance: a convex problem, solved with a proof."""
