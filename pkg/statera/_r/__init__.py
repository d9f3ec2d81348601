"""R's session, conversion and comparison. The only importer of rpy2; it knows no method."""
