"""Says why requests reach the origin, and which settings would spare them. It runs in a process of its own.

observations -> evidence: what changed each page's body -> remedies for groups of pages
             -> replay: which requests they would have spared -> the report, and its lines to paste
"""
