"""Says why requests reach the origin, and which settings would spare them. It runs in a process of its own.

`evidence` finds what changed each page's body. `remedies` chooses settings for groups of pages, and replays
their requests. `report` ranks the causes, and `lines` writes the settings to paste.
"""
