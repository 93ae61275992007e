"""Study without a daemon: replay, logs, workloads, the papers' experiments, plans and the demo."""
