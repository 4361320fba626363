"""What the two nested error models with unequal variances share, and their likelihoods."""
