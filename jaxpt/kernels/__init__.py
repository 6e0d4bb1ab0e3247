"""Private. One sweep of many replicas. Each kernel says what it accepts, costs and tiles."""
