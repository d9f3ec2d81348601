"""Response distributions and links, and the families that pair them."""
