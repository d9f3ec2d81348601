"""Where each group's tail begins."""
