"""Whether each default call is true: false alarms, coverage, power and forecast scores."""
