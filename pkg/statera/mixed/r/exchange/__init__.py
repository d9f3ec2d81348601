"""Mixed models on their way to R as its own objects or scripts, and on their way back."""
