"""From a table of events to counts by period and bin."""
