"""Cache policies. Pure code: no I/O and no clock; time and randomness are passed in.

The names below are the public Python interface, for packages that add a policy.
"""

import edged_compiled  # noqa: F401 (makes the imports that follow find the compiled modules)
from policies.policy import Action, Host, Item, Objective, Policy, Removal, Source

__all__ = ["Action", "Host", "Item", "Objective", "Policy", "Removal", "Source"]
