"""Dynamic probabilistic caching (Gao, Zhang, Zhao and Shen, IEEE Transactions on Mobile Computing)."""
