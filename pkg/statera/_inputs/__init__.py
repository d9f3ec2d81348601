"""The only reader of users' objects: tables, labels, time axes, panels, sites and graphs."""
