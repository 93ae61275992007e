"""Well-known policies that learn nothing: baselines for the others."""
