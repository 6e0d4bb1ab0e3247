"""Private. One sweep of many replicas: dense, sparse and bit-packed, and cluster moves."""
