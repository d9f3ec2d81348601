"""lme4-style formulas: text to a tree, the tree to terms, terms and data to matrices."""
