"""Block B: priors, networks, their weights, and the divergence."""
