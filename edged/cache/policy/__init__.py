"""Running a policy: its timers, planner and saved state, and the shadow LRU that it is compared with."""
