"""A model's posterior covariance, factored once."""
