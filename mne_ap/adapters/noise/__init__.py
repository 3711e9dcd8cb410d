"""The covariance, the data's subspace, and the whitener made of both."""
