"""What is stored: the index, the policy that bounds it, purges, recovery, the hot tier and Redis."""
