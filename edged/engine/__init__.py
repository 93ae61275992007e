"""Feeds the policy, carries out its decisions, and runs its planner."""
